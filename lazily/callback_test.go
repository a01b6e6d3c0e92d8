package lazily_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

// A faulty is all of an application's code, and crashes in the one place that where names.
type faulty struct {
	net.Conn
	*lazily.State
	where string
	crash func()
}

func (f faulty) reach(place string) {
	if place == f.where {
		f.crash()
	}
}

func (f faulty) Snapshot() *lazily.Snapshot {
	f.reach("Snapshot")
	return f.State.Snapshot()
}

func (f faulty) Write(ctx context.Context, cells []lazily.Node) []lazily.Refusal {
	f.reach("Producer.Write")
	return f.State.Write(ctx, cells)
}

func (f faulty) Create(lazily.PeerID) (lazily.Arena, error) {
	f.reach("Create")
	return faultyArena{f}, nil
}

func (f faulty) Open(lazily.PeerID) (lazily.Arena, error) {
	f.reach("Open")
	return faultyArena{f}, nil
}

// A faultyArena gives out references, and has lost the blob behind each.
type faultyArena struct{ f faulty }

func (a faultyArena) Put(epoch uint64, payloads ...[]byte) (refs []*lazily.BlobRef) {
	a.f.reach("Put")
	for range payloads {
		refs = append(refs, &lazily.BlobRef{Epoch: epoch})
	}
	return refs
}

func (a faultyArena) Get(...lazily.BlobRef) ([][]byte, error) {
	a.f.reach("Get")
	return nil, errors.New("overwritten")
}

func (a faultyArena) Close() error {
	a.f.reach("Arena.Close")
	return nil
}

type faultyConn struct{ f faulty }

func (c faultyConn) Read(p []byte) (int, error) {
	c.f.reach("Read")
	return c.f.Read(p)
}

func (c faultyConn) Write(p []byte) (int, error) {
	c.f.reach("Write")
	return c.f.Conn.Write(p)
}

func (c faultyConn) Close() error {
	defer c.f.reach("Close")
	return c.f.Close()
}

func (c faultyConn) RemoteAddr() net.Addr {
	c.f.reach("RemoteAddr")
	return nil
}

func (c faultyConn) LimitFrames(limit int) int {
	c.f.reach("LimitFrames")
	return limit
}

func (c faultyConn) KeepAlive(context.Context, time.Duration) bool {
	c.f.reach("KeepAlive")
	return true
}

func panicWithSecret() { panic("secret") }

func requireCrash(t *testing.T, err error) {
	t.Helper()
	var crash *guard.PanicError
	require.ErrorAs(t, err, &crash)
	require.ErrorContains(t, err, "callback_test.go", "the error has the stack")
}

func TestPanicEndsOnlyItsConnection(t *testing.T) {
	for _, where := range []string{
		"RemoteAddr", "LimitFrames", "Read", "Write", "KeepAlive", "Authorize", "Snapshot", "Put", "Producer.Write", "OnRefused",
	} {
		t.Run(where, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				near, far := net.Pipe()
				f := faulty{Conn: far, State: newState("a"), where: where, crash: panicWithSecret}
				opts := lazily.Options{
					SharedMemory: f,
					MinBlobBytes: 1,
					OnRefused:    func(*lazily.Peer, lazily.Refusal) { f.reach("OnRefused") },
					Authorize: func(ctx context.Context, p *lazily.Peer) (lazily.Grants, error) {
						f.reach("Authorize")
						return everything(ctx, p)
					},
				}
				s := newServer(t, f, opts)

				var heard []byte
				tap := tapped{near, func(p []byte) { heard = append(heard, p...) }}
				go func() {
					if r, err := lazily.Attach(t.Context(), tap, &opts); err == nil {
						_ = r.Write(t.Context(), lazily.Node{ID: 9}) // The Server may be gone.
					}
				}()
				requireCrash(t, s.ServeConn(t.Context(), faultyConn{f}))

				synctest.Wait()
				require.NotContains(t, string(heard), "secret")
				require.NoError(t, s.Shutdown(t.Context()))
			})
		})
	}
}

func TestPanicThatNeedNotEndTheConnectionIsLogged(t *testing.T) {
	for _, where := range []string{"Create", "Open", "Get", "Arena.Close", "Close"} {
		t.Run(where, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				near, far := net.Pipe()
				f := faulty{Conn: far, where: where, crash: panicWithSecret}
				log := make(journal, 10)
				logger := slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelError}))
				opts := lazily.Options{SharedMemory: f, MinBlobBytes: 1, Logger: logger}
				s := newServer(t, newState("a"), opts)
				go s.ServeConn(t.Context(), faultyConn{f}) //nolint:errcheck // the replica tells

				r := must(lazily.Attach(t.Context(), near, &opts))
				require.Equal(t, []string{"a"}, values(r))
				require.NoError(t, r.Close())
				require.Regexp(t, "secret.*callback_test.go", <-log)
			})
		})
	}
}

func TestCrashLeavesNobodyWaiting(t *testing.T) {
	for name, crash := range map[string]func(){"panic": panicWithSecret, "Goexit": runtime.Goexit} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newServer(t, faulty{where: "Snapshot", crash: crash, State: newState()}, lazily.Options{NoHandshake: true})
				_, served := visit(t, s)
				requireCrash(t, <-served)

				r, p, _ := host(t, lazily.Options{OnMessage: func(m lazily.Message) {
					if m.Delta != nil {
						crash()
					}
				}})
				p.say(setTo(7, 'x'))
				requireCrash(t, end(t, r))

				for _, where := range []string{"Read", "Write"} {
					_, far := net.Pipe()
					pipe := faultyConn{faulty{Conn: far, where: where, crash: crash}}
					_, err := lazily.Attach(t.Context(), lazily.Join(pipe, pipe), nil)
					requireCrash(t, err)
				}
			})
		})
	}
}

// A refusing producer reports a panic of its own as a refusal, as a graph or a relay may.
type refusing struct{ *lazily.State }

func (refusing) Write(_ context.Context, cells []lazily.Node) []lazily.Refusal {
	err := guard.Call("Type.Decode", func() error { panic("secret") })
	return []lazily.Refusal{{Node: cells[0].ID, Err: fmt.Errorf("refused: %w", err)}}
}

func TestRefusalIsNotSentToThePeer(t *testing.T) {
	refusals := make(chan lazily.Refusal, 1)
	p, _ := visit(t, newServer(t, refusing{newState("a")}, lazily.Options{
		NoHandshake: true,
		OnRefused:   func(_ *lazily.Peer, r lazily.Refusal) { refusals <- r },
	}))
	defer p.Close()
	p.expect(snapshotOfA)
	p.say(setTo(0, 'x'))
	p.expect(`{"OutboxAck":{"through_epoch":1}}`)
	p.say(`{"ResyncRequest":{"from_epoch":7}}`)
	p.expect(snapshotOfA)
	requireCrash(t, (<-refusals).Err)
}
