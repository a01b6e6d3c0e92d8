package graph

import (
	"sync"
	"time"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily/internal/stackmark"
)

const (
	// patience is how long a call waits behind one that does not end, before it is left to
	// the goroutine of that one. The earlier call may be waiting for this very goroutine.
	patience = time.Second
	// maxHandedOver is how many calls of one node can be left so. Any more wait their turn.
	maxHandedOver = 1024
)

// A call is a function of [Tracker.After], or an error for OnError. It is made once the
// graph is unlocked.
type call struct {
	node  *node
	f     func() // This is nil if the call is for OnError.
	err   error
	cause *call // The batch that asked for this call ran inside that one, if in any.

	// The scheduler's lock guards these.
	next       *call         // This is the node's next function.
	blocked    bool          // An earlier function of the node has yet to return.
	unblocked  chan struct{} // This is nil unless a goroutine waits.
	handedOver bool          // Whoever unblocks the call has to make it.
}

// A callOrder keeps the functions of one node in order. The scheduler's lock guards it.
type callOrder struct {
	last       *call // This is nil once all have returned.
	finished   uint64
	handedOver int
}

// A scheduler has the runners of a graph. Its lock is taken after the graph's, and is
// never held during a call.
type scheduler struct {
	mu   sync.Mutex
	busy map[stackmark.Mark]*runner
	idle []*runner // Using a runner again keeps the marks small, and so quick.
}

// A runner makes the calls of one batch on that batch's goroutine, and then those of the
// batches that the calls themselves ran. So feedback is a loop, and takes no stack.
//
// Runners cannot wait for each other in a circle, since each makes its calls in the
// order of their batches, and a call waits only for those of earlier batches.
type runner struct {
	g    *Graph
	mark stackmark.Mark

	queue     fifo.Queue[*call]
	current   *call
	impatient bool // A wait has run out, so the runner starts no other.
	crash     *guard.PanicError
	feedback  feedback
}

// unlockAndCall unlocks the graph, and sees to the calls that the batch has asked for.
func (g *Graph) unlockAndCall() {
	calls := g.calls
	if len(calls) == 0 {
		g.mu.Unlock()
		return
	}
	g.calls = nil
	now := g.clock
	anyIsBusy := g.scheduler.order(calls)
	g.mu.Unlock()

	if anyIsBusy {
		if r := g.scheduler.callersRunner(); r != nil {
			r.add(calls)
			return
		}
	}

	r := g.scheduler.takeRunner(g)
	r.feedback = feedback{start: now}
	r.add(calls)
	r.mark.Call(r.run)
}

// order puts each function behind the earlier ones of its node, and reports whether any runner is busy.
func (s *scheduler) order(calls []*call) (anyIsBusy bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range calls {
		if c.f == nil {
			continue
		}
		order := c.node.callOrder
		if order.last != nil {
			order.last.next = c
			c.blocked = true
		}
		order.last = c
	}
	return len(s.busy) > 0
}

// callersRunner returns the runner that the calling goroutine is inside, or nil.
func (s *scheduler) callersRunner() *runner {
	var buffer [4]stackmark.Mark
	marks := stackmark.AppendActive(buffer[:0])

	s.mu.Lock()
	defer s.mu.Unlock()
	for _, mark := range marks {
		if r := s.busy[mark]; r != nil {
			return r
		}
	}
	return nil
}

func (s *scheduler) takeRunner(g *Graph) *runner {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.idle) == 0 {
		s.idle = append(s.idle, &runner{g: g, mark: stackmark.New()})
	}
	last := len(s.idle) - 1
	r := s.idle[last]
	s.idle = s.idle[:last]
	s.busy[r.mark] = r
	return r
}

func (s *scheduler) releaseRunner(r *runner) {
	r.current = nil
	r.impatient = false
	r.crash = nil
	r.feedback = feedback{}

	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.busy, r.mark)
	s.idle = append(s.idle, r)
}

// awaitTurn waits until c may be made, and returns true. It returns false if it has
// handed c over instead, which it does without a wait if impatient is set.
func (s *scheduler) awaitTurn(c *call, impatient bool) (isOurs bool) {
	s.mu.Lock()
	defer s.mu.Unlock()

	order := c.node.callOrder
	isStuck := impatient
	for c.blocked {
		if isStuck && order.handedOver < maxHandedOver {
			c.handedOver = true
			order.handedOver++
			return false
		}
		finished := order.finished
		unblocked := make(chan struct{})
		c.unblocked = unblocked

		s.mu.Unlock()
		select {
		case <-unblocked:
		case <-time.After(patience):
		}
		s.mu.Lock()
		isStuck = order.finished == finished
	}
	return true
}

// finish lets the function after c have its turn, and returns it if it was handed over.
func (s *scheduler) finish(c *call) (inherited *call) {
	s.mu.Lock()
	defer s.mu.Unlock()

	order := c.node.callOrder
	order.finished++
	next := c.next
	c.next = nil
	if next == nil {
		order.last = nil
		return nil
	}

	next.blocked = false
	if next.handedOver {
		order.handedOver--
		return next
	}
	if next.unblocked != nil {
		close(next.unblocked)
	}
	return nil
}

// add queues the calls of a batch.
func (r *runner) add(calls []*call) {
	for _, c := range calls {
		c.cause = r.current
		r.queue.Push(c)
	}
}

// run makes all the calls. A panic in OnError has nobody to be told to, and so goes on
// to the caller, once the rest are done.
func (r *runner) run() {
	defer func() {
		crash := r.crash
		r.g.scheduler.releaseRunner(r)
		if crash != nil && crash.Value != nil {
			panic(crash.Value)
		}
	}()
	r.drain(nil)
}

// drain makes the call inherited, unless that is nil, and then those in the queue.
func (r *runner) drain(inherited *call) {
	// A call that ends the goroutine must not leave the others waiting.
	drained := false
	defer func() {
		if !drained {
			r.drain(r.finishCurrent())
		}
	}()

	for inherited != nil || r.queue.Len() > 0 {
		c := inherited
		if c == nil {
			c = r.queue.Pop()
		}
		if c.f != nil && !r.g.scheduler.awaitTurn(c, r.impatient) {
			r.impatient = true
			continue
		}

		r.current = c
		r.makeCurrent()
		inherited = r.finishCurrent()
	}
	drained = true
}

func (r *runner) makeCurrent() {
	c := r.current
	if c.f == nil && r.feedback.isEcho(c) {
		return
	}
	admitted, err := r.feedback.admit(c, r.g.opts.MaxFeedback)
	if err != nil {
		r.tell(c.node.newError(err))
	}
	if !admitted {
		return
	}

	if c.f == nil {
		r.tell(c.err)
		return
	}
	waitingBefore := r.queue.Len()
	guard.Run("the function of Tracker.After", c.f, func(crash *guard.PanicError) {
		r.add([]*call{{node: c.node, err: c.node.newError(newPanicError(crash))}})
	})
	if waiting := r.queue.Len(); waiting > waitingBefore {
		r.feedback.noteFed(c, waiting, r.g.opts.MaxFeedback)
	}
}

func (r *runner) finishCurrent() (inherited *call) {
	if r.current.f == nil {
		return nil
	}
	return r.g.scheduler.finish(r.current)
}

// tell calls OnError, if there is one.
func (r *runner) tell(err error) {
	onError := r.g.opts.OnError
	if onError == nil {
		return
	}
	guard.Run("Options.OnError", func() { onError(err) }, func(crash *guard.PanicError) {
		if r.crash == nil {
			r.crash = crash
		}
	})
}
