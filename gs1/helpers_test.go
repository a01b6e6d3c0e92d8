package gs1_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func closing[T interface{ Close() error }](t testing.TB, c T) T {
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// pipe returns two ends with no buffer between them, which work in a synctest bubble.
func pipe(t testing.TB, opts *gs1.Options) (a, b gs1.Conn) {
	x, y := net.Pipe()
	return closing(t, gs1.NewConn(x, x, opts)), closing(t, gs1.NewConn(y, y, opts))
}

func sockets(t testing.TB, opts *gs1.Options) (client, server gs1.Conn) {
	ln := must(net.Listen("tcp", "127.0.0.1:0"))
	defer ln.Close()
	client = must(gs1.Dial(t.Context(), ln.Addr().String(), opts))
	socket := must(ln.Accept())
	return closing(t, client), closing(t, gs1.NewConn(socket, socket, opts))
}

type receiver interface {
	Recv(context.Context) (gs1.Update, error)
}

func recv(t testing.TB, r receiver) (gs1.Update, error) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	return r.Recv(ctx)
}

func next(t testing.TB, r receiver) gs1.Update {
	t.Helper()
	u, err := recv(t, r)
	require.NoError(t, err)
	return u
}

func nextFault(t testing.TB, r receiver, code error) error {
	t.Helper()
	u, err := recv(t, r)
	require.ErrorIs(t, err, code, "got %v %d: %s", u.Kind, u.Seq, u.Payload)
	return err
}

func requireFault(t testing.TB, r receiver, code error, text string) {
	t.Helper()
	require.ErrorContains(t, nextFault(t, r, code), text)
}

// untilFinal returns the first final frame, and the faults on the way.
func untilFinal(t testing.TB, r receiver) (_ gs1.Update, faults []error) {
	t.Helper()
	for {
		u, err := recv(t, r)
		if errors.As(err, new(*gs1.StreamError)) {
			faults = append(faults, err)
		} else if require.NoError(t, err); u.Final {
			return u, faults
		}
	}
}

// step returns a state that is large enough for a change to go as a patch.
func step(n int) map[string]any { return map[string]any{"n": n, "pad": strings.Repeat("x", 200)} }

func requireState(t testing.TB, want any, u gs1.Update) {
	t.Helper()
	require.True(t, u.Changed, "%v %d did not change the state", u.Kind, u.Seq)
	require.Equal(t, must(glyph.ValueOf(want, nil)).String(), u.State.String())
}

func brief(f gs1.Frame) string {
	if f.SID == gs1.ControlSID {
		name, _, _ := strings.Cut(string(f.Payload), "{")
		return strings.TrimSpace(fmt.Sprint(f.Kind, " ", name))
	}
	return fmt.Sprint(f.SID, " ", f.Seq, " ", f.Kind)
}

// A switchboard connects followers to whichever feed is current, over pipes.
type switchboard struct {
	t       *testing.T
	mu      sync.Mutex
	feed    *gs1.Feed
	view    string // is served in place of the whole feed, unless it is empty
	sockets []net.Conn
	serving sync.WaitGroup
}

func newSwitchboard(t *testing.T, feed *gs1.Feed) *switchboard {
	s := &switchboard{t: t, feed: feed}
	t.Cleanup(func() { s.switchTo(nil) })
	return s
}

func (s *switchboard) dial(context.Context, gs1.Resume) (gs1.Conn, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	feed := s.feed
	if feed == nil {
		return nil, errors.New("nobody is there")
	}
	client, server := net.Pipe()
	s.sockets = append(s.sockets, server)
	serve := feed.ServeConn
	if s.view != "" {
		serve = feed.View(s.view).ServeConn
	}
	s.serving.Go(func() { _ = serve(s.t.Context(), gs1.NewConn(server, server, nil)) })
	return gs1.NewConn(client, client, nil), nil
}

// switchTo cuts every connection. With nil, dialing fails.
func (s *switchboard) switchTo(feed *gs1.Feed) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, socket := range s.sockets {
		_ = socket.Close()
	}
	s.serving.Wait()
	s.feed, s.sockets = feed, nil
}

func (s *switchboard) follow(opts *gs1.Options) *gs1.Follower {
	return closing(s.t, must(gs1.NewFollower(s.t.Context(), s.dial, opts)))
}

// newViewBoard returns a switchboard that serves the view with a name.
func newViewBoard(t *testing.T, feed *gs1.Feed, name string) *switchboard {
	board := newSwitchboard(t, feed)
	board.view = name
	return board
}

// pending returns what a receiver in a synctest bubble gets until ten seconds are quiet: each frame in brief, and each fault's code and SID.
func pending(t *testing.T, r receiver) (got []string) {
	for {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		u, err := r.Recv(ctx)
		cancel()
		fault, isFault := errors.AsType[*gs1.StreamError](err)
		switch {
		case isFault && fault.SID == gs1.ControlSID:
			got = append(got, string(fault.Code))
		case isFault:
			got = append(got, fmt.Sprint(string(fault.Code), " ", fault.SID))
		case err != nil:
			require.ErrorIs(t, err, context.DeadlineExceeded)
			return got
		default:
			got = append(got, brief(u.Frame))
		}
	}
}

// onEachLog runs test in a bubble, with a function that opens the same feed each time: on disk, or on a shared log.
func onEachLog(t *testing.T, test func(t *testing.T, open func(*gs1.Options) *gs1.Feed)) {
	for _, storage := range []string{"disk", "broker"} {
		t.Run(storage, func(t *testing.T) {
			dir, log := t.TempDir(), new(memoryLog)
			synctest.Test(t, func(t *testing.T) {
				test(t, func(opts *gs1.Options) *gs1.Feed {
					if storage == "disk" {
						return closing(t, must(gs1.OpenFeed(dir, opts)))
					}
					return share(t, log, opts)
				})
			})
		})
	}
}
