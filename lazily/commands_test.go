package lazily_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

// commander returns an Authorize that grants everything, to a peer of this identity.
func commander(identity string) func(context.Context, *lazily.Peer) (lazily.Grants, error) {
	return func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes(), Commands: true, Identity: identity}, nil
	}
}

// A gate is an OnCommand that counts its runs, and holds up the command "slow" until it is opened.
type gate struct {
	runs atomic.Int64
	open chan struct{}
}

func newGate() *gate { return &gate{open: make(chan struct{})} }

func (g *gate) onCommand(ctx context.Context, c lazily.Command) error {
	g.runs.Add(1)
	if c.Name != "slow" {
		return nil
	}
	select {
	case <-g.open:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func callInBackground(ctx context.Context, r *lazily.Replica, name string) <-chan error {
	result := make(chan error, 1)
	go func() { result <- r.Call(ctx, lazily.Command{Name: name}) }()
	synctest.Wait()
	return result
}

func TestACommandIsAnswered(t *testing.T) {
	for _, codec := range []lazily.Codec{lazily.JSON, lazily.Binary, lazily.Postcard} {
		state := newState("a")
		onCommand := func(ctx context.Context, c lazily.Command) error {
			switch c.Name {
			case "sign":
				return state.Apply(lazily.CellSet(1, text(c.Namespace+string(c.Payload)+lazily.Identity(ctx))))
			case "panic":
				panic("secret")
			case "exit":
				runtime.Goexit()
			}
			return errors.New("no such command: " + strings.Repeat("é", 5000))
		}
		s := newServer(t, state, lazily.Options{Codec: codec, Authorize: commander("ann"), OnCommand: onCommand})
		r := connect(t, inMemory(s), lazily.Options{Codec: codec})
		ctx := bounded(t)

		for _, name := range []string{"panic", "exit"} {
			err := r.Call(ctx, lazily.Command{Name: name})
			require.ErrorIs(t, err, lazily.ErrOutcomeUnknown)
			require.NotErrorIs(t, err, lazily.ErrRejected)
			require.NotContains(t, err.Error(), "secret")
		}

		err := r.Call(ctx, lazily.Command{Name: "other"})
		require.ErrorIs(t, err, lazily.ErrRejected)
		require.True(t, strings.HasPrefix(err.Error(), "no such command: é"))
		require.Less(t, len(err.Error()), 500)
		require.ErrorIs(t, r.Call(ctx, lazily.Command{Namespace: "triwire", Name: "edit"}), lazily.ErrInvalid)

		require.NoError(t, r.Call(ctx, lazily.Command{Namespace: "shop", Name: "sign", Payload: []byte(" by ")}))
		require.Equal(t, []string{"shop by ann"}, values(r))
	}
}

func TestCommandsAreDeniedByDefault(t *testing.T) {
	g := newGate()
	for _, opts := range []lazily.Options{{OnCommand: g.onCommand}, {Authorize: commander("ann")}} {
		r := connect(t, inMemory(newServer(t, newState(), opts)), lazily.Options{})
		require.ErrorIs(t, r.Call(bounded(t), lazily.Command{Name: "go"}), lazily.ErrDenied)
	}
	require.Zero(t, g.runs.Load())
}

func TestAProducerWithoutCommandsIsSentNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _, _ := host(t, lazily.Options{})
		require.ErrorIs(t, r.Call(t.Context(), lazily.Command{Name: "go"}), errors.ErrUnsupported)
		require.ErrorIs(t, r.Edit(t.Context(), lazily.Edit{ID: 1}), errors.ErrUnsupported)
	})
}

// A lossy connection drops what is written to it, once it is told to.
type lossy struct {
	io.ReadWriteCloser
	drops *atomic.Bool
}

func (c lossy) Write(p []byte) (int, error) {
	if c.drops.Load() {
		return len(p), nil
	}
	return c.ReadWriteCloser.Write(p)
}

func TestACommandRunsOnceAcrossAReconnect(t *testing.T) {
	for _, c := range []struct {
		name          string
		lost          bool   // The first try never arrives.
		restart       bool   // The second goes to another Server.
		identity      string // The second comes from this one.
		flooder       string // This one sends more commands than the Server remembers.
		runs, unknown int
	}{
		{name: "the answer is lost", identity: "ann", runs: 1},
		{name: "the command is lost", lost: true, identity: "ann", runs: 1},
		{name: "a restart", restart: true, identity: "ann", runs: 1, unknown: 1},
		{name: "a restart, and the command is lost", lost: true, restart: true, identity: "ann", unknown: 1},
		{name: "another identity", identity: "bob", runs: 1, unknown: 1},
		{name: "its own flood", identity: "ann", flooder: "ann", runs: 1, unknown: 1},
		{name: "another's flood", identity: "ann", flooder: "bob", runs: 1},
		{name: "another's flood, and the command is lost", lost: true, identity: "ann", flooder: "bob", runs: 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				g := newGate()
				var identity atomic.Value
				opts := lazily.Options{MaxOutcomes: 4, OnCommand: g.onCommand}
				opts.Authorize = func(ctx context.Context, p *lazily.Peer) (lazily.Grants, error) {
					return commander(fmt.Sprint(identity.Load()))(ctx, p)
				}
				s := newServer(t, newState(), opts)

				var drops atomic.Bool
				line := &cable{to: func(ctx context.Context) (io.ReadWriteCloser, error) {
					conn, err := inMemory(s)(ctx)
					return lossy{conn, &drops}, err
				}}
				identity.Store("ann")
				r := connect(t, line.dial, lazily.Options{})
				drops.Store(c.lost)
				result := callInBackground(t.Context(), r, "slow")

				line.move(func(context.Context) (io.ReadWriteCloser, error) { return nil, errors.New("down") })
				synctest.Wait()
				close(g.open)
				synctest.Wait()

				flood := 0
				if c.flooder != "" {
					flood = 20
					identity.Store(c.flooder)
					flooder := connect(t, inMemory(s), lazily.Options{})
					for range flood {
						require.NoError(t, flooder.Call(t.Context(), lazily.Command{Name: "quick"}))
					}
				}

				identity.Store(c.identity)
				if c.restart {
					s = newServer(t, newState(), opts)
				}
				line.move(inMemory(s))
				if err := <-result; c.unknown > 0 {
					require.ErrorIs(t, err, lazily.ErrOutcomeUnknown)
				} else {
					require.NoError(t, err)
				}
				require.EqualValues(t, c.runs+flood, g.runs.Load())
			})
		})
	}
}

func TestARepeatWaitsForTheFirstRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		s := newServer(t, newState(), lazily.Options{Authorize: commander(""), OnCommand: g.onCommand, Heartbeat: true})
		line := &cable{to: inMemory(s)}
		r := connect(t, line.dial, lazily.Options{Heartbeat: true})

		result := callInBackground(t.Context(), r, "slow")
		line.move(inMemory(s))
		time.Sleep(time.Hour)
		require.Empty(t, result)
		require.EqualValues(t, 2, r.Stats().Connects, "a slow command is not a dead producer")

		close(g.open)
		require.NoError(t, <-result)
		require.EqualValues(t, 1, g.runs.Load())
	})
}

func TestACallerThatGivesUpIsToldWhetherItWasSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		s := newServer(t, newState(), lazily.Options{Authorize: commander(""), OnCommand: g.onCommand})
		r := connect(t, inMemory(s), lazily.Options{})

		ctx, giveUp := context.WithCancel(t.Context())
		result := callInBackground(ctx, r, "slow")
		giveUp()
		err := <-result
		require.ErrorIs(t, err, lazily.ErrOutcomeUnknown)
		require.ErrorIs(t, err, context.Canceled)
		require.Equal(t, context.Canceled, r.Call(ctx, lazily.Command{Name: "quick"}))
	})
}

func TestShutdownAnswersTheCommandsThatItHasTaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		s := newServer(t, newState(), lazily.Options{Authorize: commander(""), OnCommand: g.onCommand})
		r := connect(t, inMemory(s), lazily.Options{})
		first := callInBackground(t.Context(), r, "slow")
		second := callInBackground(t.Context(), r, "quick")

		stopped := make(chan error)
		go func() { stopped <- s.Shutdown(t.Context()) }()
		time.Sleep(time.Minute)
		close(g.open)
		require.NoError(t, errors.Join(<-first, <-second, <-stopped))
	})
}

func TestThousandsOfCallersOverABreakingConnection(t *testing.T) {
	const callers = 2000
	var mu sync.Mutex
	runs := make(map[string]int)
	line := new(cable)
	var s *lazily.Server
	s = newServer(t, newState(), lazily.Options{
		Authorize:    commander("ann"),
		BacklogBytes: 16 << 10,
		OnCommand: func(_ context.Context, c lazily.Command) error {
			mu.Lock()
			defer mu.Unlock()
			runs[c.Name]++
			if len(runs)%700 == 0 {
				line.move(inMemory(s))
			}
			return nil
		},
	})
	line.to = inMemory(s)
	r := connect(t, line.dial, lazily.Options{})

	var group sync.WaitGroup
	ctx := bounded(t)
	for i := range callers {
		group.Go(func() { assert.NoError(t, r.Call(ctx, lazily.Command{Name: fmt.Sprint(i)})) })
	}
	group.Wait()
	require.Len(t, runs, callers)
	for name, n := range runs {
		require.Equal(t, 1, n, name)
	}
}

// A halfOpen connection is one whose end the Server does not learn of.
type halfOpen struct {
	net.Conn
}

func (c halfOpen) Close() error { return c.SetDeadline(time.Now()) }

func TestAFirstTryThatIsOvertakenAndForgottenDoesNotRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		s := newServer(t, newState(), lazily.Options{Authorize: commander("ann"), OnCommand: g.onCommand, MaxOutcomes: 2})
		line := &cable{to: func(ctx context.Context) (io.ReadWriteCloser, error) {
			near, far := net.Pipe()
			go s.ServeConn(context.WithoutCancel(ctx), far) //nolint:errcheck // the replica tells
			return halfOpen{near}, nil
		}}
		r := connect(t, line.dial, lazily.Options{})

		ctx, giveUp := context.WithCancel(t.Context())
		callInBackground(ctx, r, "slow")
		overtaken := callInBackground(t.Context(), r, "quick")
		giveUp()
		synctest.Wait()
		line.move(inMemory(s))
		require.NoError(t, <-overtaken)
		for range 2 {
			require.NoError(t, r.Call(t.Context(), lazily.Command{Name: "quick"}))
		}

		close(g.open)
		synctest.Wait()
		require.EqualValues(t, 4, g.runs.Load())
	})
}
