package gs1_test

import (
	"context"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/guard"
)

func explode() { panic("boom") }

func requireCrash(t *testing.T, err error) {
	t.Helper()
	require.ErrorAs(t, err, new(*guard.PanicError))
	require.ErrorContains(t, err, "panic_test.go", "the stack")
}

// An explosive stream panics in each of its methods.
type explosive struct{}

func (explosive) Read([]byte) (int, error)  { panic("boom") }
func (explosive) Write([]byte) (int, error) { panic("boom") }
func (explosive) Close() error              { panic("boom") }

// A crashingConn calls crash in the named method.
type crashingConn struct {
	gs1.Conn
	method string
	crash  func()
}

func (c crashingConn) Send(ctx context.Context, frames ...gs1.Frame) error {
	if c.method == "Send" {
		c.crash()
	}
	return c.Conn.Send(ctx, frames...)
}

func (c crashingConn) Recv(ctx context.Context) (gs1.Frame, error) {
	if c.method == "Recv" {
		c.crash()
	}
	return c.Conn.Recv(ctx)
}

func TestPanicInAStreamIsAnError(t *testing.T) {
	conn := gs1.NewConn(explosive{}, explosive{}, nil)
	_, err := conn.Recv(t.Context())
	requireCrash(t, err)
	requireCrash(t, conn.Send(t.Context(), row(0, "")))
	requireCrash(t, conn.Close())
}

func TestCrashInAConnEndsOnlyItsSession(t *testing.T) {
	for _, crash := range []func(){explode, runtime.Goexit} {
		synctest.Test(t, func(t *testing.T) {
			a, b := pipe(t, nil)
			writing := gs1.NewSession(crashingConn{a, "Send", crash}, nil)
			require.NoError(t, writing.Stream(1).End(t.Context()))
			requireCrash(t, writing.Close())

			_, err := recv(t, closing(t, gs1.NewSession(crashingConn{b, "Recv", crash}, nil)))
			requireCrash(t, err)
		})
	}
}

func TestPanicInAConnEndsOnlyItsClient(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := gs1.NewFeed(nil)
		for _, method := range []string{"Send", "Recv"} {
			server, _ := pipe(t, nil)
			requireCrash(t, feed.ServeConn(t.Context(), crashingConn{server, method, explode}))
		}
		require.Zero(t, feed.Stats().Clients)
		require.NoError(t, feed.Close())
	})
}

func TestPanicInAFollowersConnIsReported(t *testing.T) {
	dial := func(context.Context, gs1.Resume) (gs1.Conn, error) { return struct{ gs1.Conn }{}, nil }
	_, err := recv(t, closing(t, must(gs1.NewFollower(t.Context(), dial, nil))))
	require.ErrorAs(t, err, new(*guard.PanicError))
}

type unfollowable struct{ *memoryLog }

func (unfollowable) Follow(context.Context, func(uint64, []byte) error) error { panic("boom") }

type untrimmable struct{ lagging }

func (untrimmable) Trim(context.Context, uint64) { panic("boom") }

func TestPanicInASharedLog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, err := gs1.ShareFeed(t.Context(), unfollowable{new(memoryLog)}, nil)
		requireCrash(t, err)

		log := untrimmable{lagging{new(memoryLog), time.Second}}
		feed := closing(t, must(gs1.ShareFeed(t.Context(), log, &gs1.Options{LogBytes: 4000})))
		setSteps(t, feed.Stream(1), 0, 50)
		synctest.Wait()
	})
}
