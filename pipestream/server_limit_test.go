package pipestream

import (
	"context"
	"io"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/slot"
)

// simulatedDialer serves on a simulated network, and returns a function that makes a connection.
func simulatedDialer(t *testing.T, s *Server) func(*Options) *Conn {
	l := newLink()
	socket := l.node(1)
	client := serveOn(t, s, socket)
	addr := socket.LocalAddr()
	port := 1
	return func(opts *Options) *Conn {
		port++
		conn, err := dialOn(t.Context(), l.node(port), addr, "test", secure(client), opts.withDefaults())
		require.NoError(t, err)
		t.Cleanup(func() { conn.Close() })
		return conn
	}
}

// A gauge is a Handler that echoes after a while, and notes how many calls there were at most.
type gauge struct {
	takes time.Duration

	mu            sync.Mutex
	running, peak int
	calls         int
}

func (g *gauge) ServeEntity(ctx context.Context, w *ResultWriter, e *Entity) error {
	g.add(1)
	defer g.add(-1)
	select {
	case <-time.After(g.takes):
		return echo(ctx, w, e)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (g *gauge) add(delta int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.running += delta
	g.peak = max(g.peak, g.running)
	g.calls += max(delta, 0)
}

func (g *gauge) read() (peak, calls int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.peak, g.calls
}

// sendMany sends a tree of so many parts, and waits for its end.
func sendMany(ctx context.Context, to Sender, h Header, parts int) error {
	tree, err := to.Dehydrate(ctx, h, &TreeOptions{DiscardResults: true})
	if err != nil {
		return err
	}
	for range parts {
		if err := tree.Send(ctx, Header{}, text("x")); err != nil {
			return err
		}
	}
	tree.Seal()
	_, err = tree.Wait(ctx)
	return err
}

func TestServerLimitHoldsOverAllConnectionsAndIsNoTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := &gauge{takes: time.Second}
		s := &Server{Handler: g, MaxHandlers: 2}
		dial := simulatedDialer(t, s)
		var senders sync.WaitGroup
		var conn *Conn
		for range 5 {
			c := dial(nil)
			conn = c
			senders.Go(func() {
				assert.NoError(t, sendMany(t.Context(), c, Header{Policy: &Policy{Timeout: 2 * time.Second}}, 6))
			})
		}
		senders.Wait()
		peak, calls := g.read()
		require.Equal(t, 2, peak)
		require.Equal(t, 30, calls)
		require.Equal(t, 30*time.Second, s.Stats().HandlerTime)
		requireIdle(t, s, conn)
	})
}

func TestADeepQueueDoesNotStarveALaterSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := &gauge{takes: time.Second}
		s := &Server{Handler: g, MaxHandlers: 4}
		dial := simulatedDialer(t, s)
		first, idle, later := dial(nil), dial(nil), dial(nil)
		go func() { _ = sendMany(t.Context(), first, Header{}, 1000) }()
		time.Sleep(2500 * time.Millisecond)
		require.Equal(t, 4, s.Stats().Handlers, "an idle connection holds nothing")
		require.Equal(t, 124, s.Stats().Queued)
		require.Equal(t, 1, first.Stats().Blocked)

		_, before := g.read()
		require.NoError(t, sendMany(t.Context(), later, Header{}, 10))
		_, after := g.read()
		require.InDelta(t, 24, after-before, 1, "each had half, and four more have begun")

		// The slots of a connection that dies come back.
		require.NoError(t, first.Close())
		go func() { _ = sendMany(t.Context(), idle, Header{}, 1000) }()
		time.Sleep(500 * time.Millisecond)
		require.Equal(t, 4, s.Stats().Handlers)
		require.Equal(t, 124, s.Stats().Queued)
	})
}

func TestASlowPeerHoldsNoSlotOfTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &Server{Handler: echo, MaxHandlers: 1, Options: &Options{PartSize: 10 << 10}}
		dial := simulatedDialer(t, s)
		slow, other := dial(nil), dial(nil)
		payload := noise(1_500_000)

		src := &stallingFile{ReadSeeker: text(payload).(io.ReadSeeker), goOn: make(chan struct{})}
		var sending sync.WaitGroup
		sending.Go(func() {
			got, err := process(t, slow, Header{}, src)
			assert.NoError(t, err)
			assert.True(t, got == payload)
		})
		time.Sleep(time.Second)
		require.Equal(t, int64(1), s.Stats().Received.Open)
		requireEcho(t, other, "meanwhile")
		close(src.goOn)
		sending.Wait()
		requireIdle(t, s, slow)
	})
}

// A stallingFile waits for goOn when it is read for the second time, which is to send it.
type stallingFile struct {
	io.ReadSeeker
	readOnce bool
	goOn     chan struct{}
	reads    int
}

func (f *stallingFile) Read(p []byte) (int, error) {
	if f.readOnce {
		f.reads++
	}
	if f.reads > 1 {
		<-f.goOn
	}
	n, err := f.ReadSeeker.Read(p)
	at, _ := f.Seek(0, io.SeekCurrent)
	f.readOnce = f.readOnce || at == 1_500_000
	return n, err
}

func TestHandlersThatCallBackDoNotDeadlockOnTheServersLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		relay := func(next string) Handler {
			return HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
				if e.Metadata["do"] == "answer" {
					return echo(ctx, w, e)
				}
				_, err := e.Conn.Process(ctx, w, do(next), e.Body)
				return err
			})
		}
		s := &Server{Handler: relay("ask"), MaxHandlers: 1}
		dial := simulatedDialer(t, s)
		var senders sync.WaitGroup
		var conn *Conn
		for range 3 {
			c := dial(&Options{Handler: relay("answer")})
			conn = c
			for range 4 {
				senders.Go(func() {
					got, err := process(t, c, Header{}, text("there and back"))
					assert.NoError(t, err)
					assert.Equal(t, "there and back", got)
				})
			}
		}
		senders.Wait()
		requireIdle(t, s, conn)
	})
}

func TestWhatOnlyWaitsHoldsNoSlotOfTheServer(t *testing.T) {
	waits := map[string]func(context.Context) error{
		"yield": func(context.Context) error { return &Yield{After: time.Second} },
		"retry": func(context.Context) error { return io.ErrClosedPipe },
		"stage": func(ctx context.Context) error { return slot.Idle(ctx, func() { time.Sleep(time.Second) }) },
	}
	for name, wait := range waits {
		synctest.Test(t, func(t *testing.T) {
			var othersDone atomic.Bool
			s := &Server{MaxHandlers: 1, Handler: HandlerFunc(func(ctx context.Context, _ *ResultWriter, e *Entity) error {
				if e.Metadata["do"] == "long" {
					time.Sleep(10 * time.Second)
					othersDone.Store(true)
					return nil
				}
				if e.Retries == 0 && e.Resumed == nil {
					if err := wait(ctx); err != nil {
						return err
					}
				}
				assert.True(t, othersDone.Load(), name)
				return ctx.Err()
			})}
			dial := simulatedDialer(t, s)
			waiter, other := dial(nil), dial(nil)
			time.AfterFunc(500*time.Millisecond, func() { _, _ = other.Process(t.Context(), nil, do("long"), text("x")) })

			policy := &Policy{OnFailure: Retry, Retries: 1, Timeout: 3 * time.Second}
			_, err := process(t, waiter, Header{Policy: policy}, text("x"))
			require.NoError(t, err, name)
			requireIdle(t, s, waiter)
		})
	}
}

func TestRedemptionsAndOverstaysUnderTheServersLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var overstayed atomic.Bool
		s := &Server{MaxHandlers: 1, Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
			if e.Claim == 0 {
				time.Sleep(10 * time.Second)
				overstayed.Store(true)
				return nil
			}
			assert.True(t, overstayed.Load(), "a handler that overstays keeps its slot")
			return echo(ctx, w, e)
		})}
		dial := simulatedDialer(t, s)
		conn := dial(nil)
		_, err := process(t, conn, Header{Policy: &Policy{OnTimeout: Defer, Timeout: time.Second}}, text("x"))
		_, err = dial(nil).Redeem(bounded(t), nil, faultOf(t, err).Claim.ID)
		require.NoError(t, err)
		requireIdle(t, s, conn)
	})
}

func TestRaisingMaxHandlersAloneTakesEffect(t *testing.T) {
	for _, s := range []*Server{{MaxHandlers: 600}, {Options: &Options{MaxHandlers: 600}}} {
		synctest.Test(t, func(t *testing.T) {
			g := &gauge{takes: time.Minute}
			s.Handler = g
			require.NoError(t, sendMany(t.Context(), simulatedDialer(t, s)(nil), Header{}, 700))
			peak, _ := g.read()
			require.Equal(t, 600, peak)
		})
	}
}

func TestMaxInFlightThatIsSetStaysTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := &gauge{takes: time.Minute}
		conn := simulatedDialer(t, &Server{Handler: g, MaxHandlers: 600})(&Options{MaxInFlight: 5})
		require.NoError(t, sendMany(t.Context(), conn, Header{}, 20))
		peak, _ := g.read()
		require.Equal(t, 5, peak)
	})
}

func TestAPoolUsesAllHandlersOfAProcessor(t *testing.T) {
	const handlers = 400
	var arrived atomic.Int32
	all := make(chan struct{})
	f := newFarm(t)
	p := f.pool(nil, f.start(HandlerFunc(func(ctx context.Context, _ *ResultWriter, _ *Entity) error {
		if arrived.Add(1) == handlers {
			close(all)
		}
		select {
		case <-all:
		case <-ctx.Done():
		}
		return ctx.Err()
	}), handlers))
	require.NoError(t, sendMany(bounded(t), p, Header{}, handlers))
	require.EqualValues(t, handlers, p.Stats().BytesSent)
}

func TestSlotsSurviveHandlersThatForkWaitAndAreCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit = 3
		s := &Server{MaxHandlers: limit}
		s.Handler = HandlerFunc(func(ctx context.Context, _ *ResultWriter, e *Entity) error {
			holder := slot.From(ctx)
			var parts sync.WaitGroup
			for i := range 3 {
				parts.Go(func() {
					_ = holder.Enter(ctx) // it counts even if it fails
					defer holder.Leave()
					_ = slot.Idle(ctx, func() { time.Sleep(time.Duration(i+int(e.ID.Entity%3)) * time.Second) })
					time.Sleep(100 * time.Millisecond)
					assert.LessOrEqual(t, s.Stats().Handlers, limit)
				})
			}
			return slot.Idle(ctx, parts.Wait)
		})
		dial := simulatedDialer(t, s)
		var senders sync.WaitGroup
		for i := range 12 {
			conn := dial(nil)
			policy := &Policy{Mode: BestEffort, OnTimeout: Retry, Retries: 1, Timeout: time.Duration(1+i) * time.Second}
			senders.Go(func() { _ = sendMany(t.Context(), conn, Header{Policy: policy}, 10) })
			if i%2 == 0 {
				time.AfterFunc(time.Duration(i)*time.Second, func() { conn.Close() })
			}
		}
		senders.Wait()
		time.Sleep(time.Minute)
		requireIdle(t, s, dial(nil))

		ended, cancel := context.WithCancel(t.Context())
		cancel()
		share := s.opts.serverLimit.NewShare()
		for range limit {
			require.NoError(t, share.Acquire(ended, false), "every slot is free")
		}
		require.Error(t, share.Acquire(ended, false))
	})
}
