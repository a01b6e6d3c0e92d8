package pipestream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var errBrokenModel = errors.New("the model is broken")

// A worker echoes, unless it is broken or the metadata says otherwise.
type worker struct {
	broken atomic.Bool
	calls  atomic.Int64
}

func brokenWorker() *worker {
	w := new(worker)
	w.broken.Store(true)
	return w
}

func (k *worker) ServeEntity(ctx context.Context, w *ResultWriter, e *Entity) error {
	k.calls.Add(1)
	switch {
	case k.broken.Load():
		return errBrokenModel
	case e.Metadata["do"] == "fail":
		return io.ErrClosedPipe
	case e.Metadata["do"] == "refuse":
		return fmt.Errorf("page 3: %w", Permanent(CodeEntityInvalid))
	}
	return echo(ctx, w, e)
}

// failuresOf sends a tree of n parts with the header h, and returns those that failed.
func failuresOf(t *testing.T, s Sender, policy Policy, h Header, n int) []Failure {
	ctx := bounded(t)
	policy.Mode = BestEffort
	tree := must(s.Dehydrate(ctx, Header{DocID: "book", Policy: &policy}, &TreeOptions{DiscardResults: true}))
	for range n {
		require.NoError(t, tree.Send(ctx, h, text("part")))
	}
	tree.Seal()
	return must(tree.Wait(ctx)).Failures
}

func states(p *Pool) string {
	var names []string
	for _, m := range p.Members() {
		names = append(names, m.State.String())
	}
	return strings.Join(names, " ")
}

// treatAsReleased has a pool take a member for one from before revision 1.
func treatAsReleased(p *Pool, index int) {
	var conn *Conn
	p.balancer.update(func() {
		l := p.balancer.members[index].load
		l.revised = false
		conn = l.conn
	})
	sendsAsReleased(conn)
}

// A poolLog collects a log and statuses.
type poolLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (j *poolLog) Write(b []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(b)
}

func (j *poolLog) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.String()
}

func (j *poolLog) options() *Options {
	return &Options{
		Logger: slog.New(slog.NewTextHandler(j, nil)),
		OnStatus: func(c StatusChange) {
			fmt.Fprintln(j, c.Status, c.DocID, c.Path, c.Cause)
		},
	}
}

func TestPermanentErrorIsNotRetried(t *testing.T) {
	f := newFarm(t)
	k := new(worker)
	for _, s := range []Sender{connect(t, &Server{Handler: k}, nil), f.pool(nil, f.start(k, 2), f.start(k, 2))} {
		k.calls.Store(0)
		failures := failuresOf(t, s, Policy{OnFailure: Retry, RetryDelay: -1}, do("refuse"), 20)
		require.Len(t, failures, 20)
		require.EqualValues(t, 20, k.calls.Load())
		require.ErrorIs(t, failures[0].Err, ErrPermanent)
		require.ErrorIs(t, failures[0].Err, CodeEntityInvalid)
		require.ErrorContains(t, failures[0].Err, "page 3")

		require.NotErrorIs(t, failuresOf(t, s, Policy{}, do("fail"), 1)[0].Err, ErrPermanent)
	}
	require.NoError(t, Permanent(nil))
}

func TestPoolRetriesElsewhereAndSaysWhy(t *testing.T) {
	f := newFarm(t)
	var log poolLog
	broken := f.start(brokenWorker(), 2)
	p := f.pool(log.options(), broken, f.start(new(worker), 2))
	require.Empty(t, failuresOf(t, p, Policy{OnFailure: Retry, Retries: 1, RetryDelay: -1}, named("a.txt"), 1))

	eventually(t, func() bool { return strings.Contains(log.String(), "COMPLETE") })
	require.Regexp(t, "is retried.* doc=book path=a.txt place=0 attempt=1 .*"+broken.uri+".*model is broken", log.String())
	require.Regexp(t, "RETRYING book a.txt .*model is broken", log.String())
	require.NotContains(t, log.String(), "\nFAILED")
	require.EqualValues(t, 1, p.Stats().Retries)

	members := p.Members()
	require.ErrorContains(t, members[0].Err, "model is broken")
	members[0].Err = nil
	require.Equal(t, Member{URI: broken.uri, State: MemberUp, Failed: 1}, members[0])
	require.EqualValues(t, 1, members[1].Complete)
}

func TestPoolReportsAResend(t *testing.T) {
	f := newFarm(t)
	var log poolLog
	crashing := HandlerFunc(func(_ context.Context, _ *ResultWriter, e *Entity) error { return e.Conn.Close() })
	p := f.pool(log.options(), f.start(crashing, 1), f.start(echo, 1))
	require.Empty(t, failuresOf(t, p, Policy{}, named("a.txt"), 1))
	eventually(t, func() bool { return strings.Contains(log.String(), "RETRYING book a.txt pipestream://") })
	require.Regexp(t, "sent again.* doc=book path=a.txt .*was closed", log.String())
}

func TestPoolCountsRetriesOverAllMembers(t *testing.T) {
	f := newFarm(t)
	var seen poolLog
	failing := func(name string) Handler {
		return HandlerFunc(func(_ context.Context, _ *ResultWriter, e *Entity) error {
			fmt.Fprintf(&seen, "%s%d/%d ", name, e.Retries, e.Policy.Retries)
			return io.ErrClosedPipe
		})
	}
	attempts := func(p *Pool, retries int) string {
		before := len(seen.String())
		require.Len(t, failuresOf(t, p, Policy{OnFailure: Retry, Retries: retries, RetryDelay: -1}, Header{}, 1), 1)
		return seen.String()[before:]
	}
	a := f.start(failing("a"), 1)
	b := f.start(failing("b"), 1)
	require.Equal(t, "a0/3 b1/3 a2/3 b3/3 ", attempts(f.pool(nil, a, b), 3))
	require.Equal(t, "a0/2 a1/2 a2/2 ", attempts(f.pool(nil, a), 2))

	mixed := f.pool(nil, a, b)
	treatAsReleased(mixed, 1)
	require.Equal(t, "a0/3 b0/2 b1/2 b2/2 ", attempts(mixed, 3), "a released processor makes those that are left")

	addr, client := listen(t, &Server{Handler: failing("c"), Options: &Options{MaxRetries: 1}})
	capped := must(DialPool(bounded(t), []string{"pipestream://" + addr + "/test"}, client, nil))
	defer capped.Close()
	require.Equal(t, "c0/9 c1/9 ", attempts(capped, 9))
}

func TestPoolBacksOff(t *testing.T) {
	f := newFarm(t)
	var log poolLog
	p := f.pool(log.options(), f.start(brokenWorker(), 1))
	failuresOf(t, p, Policy{OnFailure: Retry, RetryDelay: time.Millisecond, MaxRetryDelay: time.Hour}, Header{}, 1)
	require.Regexp(t, `(?s)attempt=1 wait=[12][.m].*attempt=2 wait=[2-4][.m].*attempt=3 wait=[4-8][.m]`, log.String())
}

func TestBackoffIsSentOnlyToAPeerThatKnowsIt(t *testing.T) {
	conn := connect(t, &Server{Handler: HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
		_, err := fmt.Fprint(w, e.Policy.MaxRetryDelay)
		return err
	})}, nil)
	h := Header{Policy: &Policy{MaxRetryDelay: time.Minute}}
	require.Equal(t, "1m0s", must(process(t, conn, h, nil)))
	sendsAsReleased(conn)
	require.Equal(t, "0s", must(process(t, conn, h, nil)))
}

func TestPoolBenchesABrokenMemberUntilItRecovers(t *testing.T) {
	f := newFarm(t)
	k := brokenWorker()
	p := f.pool(nil, f.start(k, 2), f.start(new(worker), 2))
	eventually(t, func() bool {
		failuresOf(t, p, Policy{}, Header{}, 1)
		return states(p) == "benched up"
	})
	require.EqualValues(t, hopelessStreak, k.calls.Load())

	// It is probed with parts that then go to the other.
	eventually(t, func() bool {
		require.Empty(t, failuresOf(t, p, Policy{}, Header{}, 20))
		return k.calls.Load() > hopelessStreak
	})
	k.broken.Store(false)
	eventually(t, func() bool {
		require.Empty(t, failuresOf(t, p, Policy{}, Header{}, 20))
		return states(p) == "up up"
	})
}

func TestPoolKeepsWorkFromABrokenMemberWhileTheOtherIsBusy(t *testing.T) {
	f := newFarm(t)
	k := brokenWorker()
	arrived := make(chan struct{}, 1000)
	release := make(chan struct{})
	p := f.pool(nil, f.start(holding(arrived, release), 2), f.start(k, 1))
	failures := make(chan []Failure)
	go func() { failures <- failuresOf(t, p, Policy{}, Header{}, 200) }()

	eventually(t, func() bool { return k.calls.Load() > hopelessStreak })
	require.Equal(t, 2, p.Members()[0].InFlight)
	close(release)
	require.Less(t, len(<-failures), 30)
	require.Equal(t, "up benched", states(p))
}

func TestBadInputsBenchNobody(t *testing.T) {
	f := newFarm(t)
	for _, policy := range []Policy{{}, {OnFailure: Retry, Retries: 2, RetryDelay: -1}} {
		k := new(worker)
		p := f.pool(nil, f.start(k, 2), f.start(k, 2), f.start(k, 2))
		require.Len(t, failuresOf(t, p, policy, do("fail"), 100), 100)
		require.EqualValues(t, 100*(1+policy.Retries), k.calls.Load())
		require.Empty(t, failuresOf(t, p, policy, Header{}, 50))
		require.Equal(t, "up up up", states(p))
	}
}

func TestPoolTriesItsBenchedMembersWhenNoOtherWorks(t *testing.T) {
	f := newFarm(t)
	first := brokenWorker()
	second := new(worker)
	p := f.pool(nil, f.start(first, 1), f.start(second, 1))
	eventually(t, func() bool {
		failuresOf(t, p, Policy{}, Header{}, 1)
		return states(p) == "benched up"
	})
	p.balancer.update(func() { p.balancer.members[0].health.probeAt = time.Now().Add(time.Hour) })

	first.broken.Store(false)
	second.broken.Store(true)
	eventually(t, func() bool { return len(failuresOf(t, p, Policy{}, Header{}, 1)) == 0 })
	require.Equal(t, MemberUp, p.Members()[0].State)
}

func TestPoolTakesPartsBackFromAMemberThatHangs(t *testing.T) {
	for name, released := range map[string]bool{"current": false, "released": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFarm(t)
			hanging := HandlerFunc(func(context.Context, *ResultWriter, *Entity) error {
				<-t.Context().Done()
				return nil
			})
			p := f.pool(nil, f.start(hanging, 1), f.start(echo, 4))
			if released {
				treatAsReleased(p, 0)
			}
			policy := Policy{Timeout: 100 * time.Millisecond, OnTimeout: Retry, RetryDelay: -1}
			eventually(t, func() bool {
				require.Empty(t, failuresOf(t, p, policy, Header{}, 10))
				return states(p) == "benched up"
			})
			require.ErrorIs(t, p.Members()[0].Err, CodeTimedOut)
		})
	}
}

func TestPoolBenchesAMemberAtWhichItsCallersDeadlinesPass(t *testing.T) {
	t.Parallel()
	f := newFarm(t)
	held := make(chan struct{})
	hanging := HandlerFunc(func(ctx context.Context, _ *ResultWriter, _ *Entity) error {
		select {
		case held <- struct{}{}:
		case <-ctx.Done():
		}
		<-ctx.Done()
		return ctx.Err()
	})
	p := f.pool(nil, f.start(hanging, 4), f.start(echo, 4))

	// call gives up with cause once its part has reached the member that hangs, and reports whether it did.
	call := func(cause error) bool {
		ctx, cancel := context.WithCancelCause(bounded(t))
		defer cancel(nil)
		ended := make(chan error)
		go func() {
			_, err := p.Process(ctx, nil, Header{}, text("x"))
			ended <- err
		}()
		select {
		case err := <-ended:
			require.NoError(t, err)
			return false
		case <-held:
		}
		cancel(cause)
		require.ErrorIs(t, <-ended, cause)
		eventually(t, func() bool { return p.Members()[0].InFlight == 0 })
		return true
	}

	// A caller that changes its mind says nothing of the member.
	for range 10 {
		call(context.Canceled)
	}
	require.Zero(t, p.Members()[0].Failed)

	for lost := 0; call(context.DeadlineExceeded); lost++ {
		require.Less(t, lost, 20)
	}
	require.Equal(t, "benched up", states(p))
	require.ErrorIs(t, p.Members()[0].Err, context.DeadlineExceeded)
}

func TestPoolLeavesAMemberThatAnotherSenderHasWedged(t *testing.T) {
	t.Parallel()
	f := newFarm(t)
	hanging := HandlerFunc(func(context.Context, *ResultWriter, *Entity) error {
		<-t.Context().Done()
		return nil
	})
	socket := loopback(t)
	s := &Server{TLSConfig: f.server, Handler: hanging, MaxHandlers: 1}
	served := make(chan error)
	go func() { served <- s.Serve(t.Context(), socket) }()
	t.Cleanup(func() { require.NoError(t, <-served) })
	wedged := farmed{s, "pipestream://" + socket.LocalAddr().String() + "/pool", socket}

	policy := Policy{Timeout: 100 * time.Millisecond}
	require.Len(t, failuresOf(t, f.pool(nil, wedged), policy, Header{}, 1), 1)
	p := f.pool(nil, wedged, f.start(echo, 1))
	require.Empty(t, failuresOf(t, p, policy, Header{}, 1))
	require.Equal(t, "benched up", states(p))
}

func TestPiecesReachAReleasedMemberOnlyOnceAnotherHasAcceptedOne(t *testing.T) {
	f := newFarm(t)
	var log poolLog
	released := new(worker)
	current := HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		if e.DocID == "for a sink" {
			return Permanent(errors.New("it is only a piece"))
		}
		return echo(ctx, w, e)
	})
	opts := log.options()
	opts.PartSize = 10
	p := f.pool(opts, f.start(released, 2), f.start(current, 1))
	treatAsReleased(p, 0)

	input := noise(500)
	_, err := p.Process(bounded(t), nil, Header{DocID: "for a sink"}, pipe{text(input)})
	require.ErrorIs(t, err, ErrPermanent)
	require.Zero(t, released.calls.Load())

	require.Equal(t, input, <-processing(t, p, input))
	require.NotZero(t, released.calls.Load())
	require.Equal(t, 1, strings.Count(log.String(), "must not run a sink"))
}

func TestPoolBarriersAreReachedInOrder(t *testing.T) {
	f := newFarm(t)
	ctx := bounded(t)
	tree := must(f.pool(nil, f.start(echo, 1)).Dehydrate(ctx, Header{}, nil))
	waiting := func() (n int) {
		tree.doc.set.update(func() { n = tree.barriers.Len() })
		return n
	}

	var parts []*Tree
	reached := make(chan error, 4)
	abandoned, abandon := context.WithCancel(ctx)
	for i, ctx := range []context.Context{ctx, abandoned, ctx, ctx} {
		parts = append(parts, must(tree.Dehydrate(ctx, Header{})))
		go func() { reached <- tree.Barrier(ctx) }()
		eventually(t, func() bool { return waiting() == i+1 })
	}
	abandon()
	require.ErrorIs(t, <-reached, context.Canceled)

	for _, step := range []struct{ part, left int }{{1, 3}, {2, 3}, {0, 1}, {3, 0}} {
		parts[step.part].Seal()
		require.Equal(t, step.left, waiting())
	}
	for range 3 {
		require.NoError(t, <-reached)
	}
}
