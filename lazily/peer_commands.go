package lazily

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/wake"
	"github.com/triwire/triwire/lazily/internal/identity"
)

// commandOverhead is about what a command that waits takes in memory, beside its frame.
const commandOverhead = 1 << 10

var (
	errForgotten  = unknownOutcome(errors.New("the producer has restarted, or has forgotten the command (Options.MaxOutcomes)"))
	errNoCommands = fmt.Errorf("%w: commands need Grants.Commands and Options.OnCommand", ErrDenied)
	errTooLate    = errors.New("lazily: the command's deadline passed before it could run")
)

// A commandRunner runs the commands of one peer, one at a time and in order. It does that
// beside the goroutine that reads, so that a slow command does not make the peer look dead.
type commandRunner struct {
	// These do not change once the peer is being read.
	peer *Peer
	// channel has the identity with which the peer connected.
	channel *ledgerChannel
	// served is the context that the peer is served with. It outlasts a connection that breaks,
	// so that a command which has begun gets to its end, and its outcome is there for a repeat.
	served context.Context

	// mu guards the fields below.
	mu      sync.Mutex
	waiting fifo.Queue[waitingCommand]
	bytes   int  // This is the sum of the costs of those.
	running bool // A goroutine is emptying the queue.
	stopped bool // The connection is about to end, and takes no more commands.
	changed wake.Event
}

// A waitingCommand is a submit that has arrived.
type waitingCommand struct {
	*submit
	arrived time.Time
	cost    int
}

// greet sends a peer that can repeat commands its first ticket.
func (c *commandRunner) greet(agreed handshake) {
	if !agreed.hasOwnCommands() {
		return
	}

	// A peer that has no ticket is only told more often that an outcome is unknown,
	// and if the connection is broken, its reader meets the same fault.
	l := c.peer.link
	frame, err := l.receiptFrame(c.receipt(&submit{id: greetingID}, outcomeObserved, ""))
	if err == nil {
		_ = l.write(l.ctx, frame)
	}
}

func (c *commandRunner) receipt(s *submit, o outcome, reason string) receipt {
	return receipt{
		id:          s.id + "/" + outcomeNames[o],
		causationID: s.id,
		observer:    c.peer.server.ledger.ticket(c.channel),
		generation:  s.generation,
		outcome:     o,
		reason:      reason,
	}
}

// answer sends the final receipt of a command, which was applied if reason is empty.
func (c *commandRunner) answer(s *submit, reason string) {
	final := outcomeApplied
	if reason != "" {
		final = outcomeRejected
	}
	_ = c.peer.sender.sendReceipt(c.receipt(s, final, reason)) // A peer that has gone asks again.
}

// accept queues a submit whose frame had size bytes. It waits while Options.BacklogBytes are queued.
func (c *commandRunner) accept(s *submit, size int) error {
	if s.isOwn(syncCommand) {
		c.answer(s, "")
		return nil
	}

	l := c.peer.link
	command := waitingCommand{submit: s, arrived: time.Now(), cost: size + commandOverhead}
	c.mu.Lock()
	defer c.mu.Unlock()

	hasRoom := func() bool { return c.bytes == 0 || c.bytes+command.cost <= l.opts.BacklogBytes }
	if err := c.changed.WaitUntil(l.ctx, &c.mu, hasRoom); err != nil {
		return err
	}
	if c.stopped {
		return nil
	}

	c.waiting.Push(command)
	c.bytes += command.cost
	if !c.running {
		c.running = true
		l.spawn(c.runAll)
	}
	return nil
}

// stop takes no more commands, and waits until those that were taken are answered or the link ends.
func (c *commandRunner) stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stopped = true
	_ = c.changed.WaitUntil(c.peer.link.ctx, &c.mu, func() bool { return !c.running })
}

// runAll answers the commands that wait, until there are none.
func (c *commandRunner) runAll() error {
	for {
		command, ok := c.next()
		if !ok {
			return nil
		}
		reason := c.decide(command)
		c.answer(command.submit, reason)
	}
}

// next takes the oldest command. If there is none, or the link has ended, the caller's run is over.
func (c *commandRunner) next() (waitingCommand, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changed.Broadcast()

	if c.waiting.Len() == 0 || c.peer.link.ctx.Err() != nil {
		c.running = false
		return waitingCommand{}, false
	}
	command := c.waiting.Pop()
	c.bytes -= command.cost
	return command, true
}

// decide returns the reason of a command's final receipt. It runs the command unless that has run before.
func (c *commandRunner) decide(command waitingCommand) (reason string) {
	// A peer that may not run a command never reaches the ledger, to read an outcome there or to leave one.
	grants := c.peer.Grants()
	run, err := c.authorize(command.submit, grants)
	if err != nil {
		return turnAway(command.submit, err)
	}

	ledger := c.peer.server.ledger
	entry, isNew := ledger.begin(c.channel, command.submit)
	if entry == nil {
		return encodeReason(errForgotten)
	}
	if !isNew {
		return c.awaitOutcome(entry)
	}

	ctx, cancel := c.contextFor(command, grants.Identity)
	defer cancel()
	err = errTooLate
	if !errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = run(ctx)
	}
	reason = encodeReason(err)
	ledger.finish(entry, reason)
	return reason
}

// turnAway returns the reason for a command that is not let through. An earlier try may have been.
func turnAway(s *submit, err error) (reason string) {
	if s.isRepeat() {
		err = unknownOutcome(err)
	}
	return encodeReason(err)
}

// awaitOutcome returns the reason of a command that came before, once that has finished.
func (c *commandRunner) awaitOutcome(entry *ledgerEntry) (reason string) {
	select {
	case <-entry.done:
		return entry.reason
	case <-c.peer.link.ctx.Done():
		return encodeReason(ErrOutcomeUnknown)
	}
}

// authorize returns the function that runs a submit, or why a peer with these grants cannot run it.
func (c *commandRunner) authorize(s *submit, grants Grants) (run func(context.Context) error, err error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	if s.isOwn(editCommand) {
		return c.peer.authorizeEdits(s.payload.Payload, grants)
	}
	if s.namespace == ownNamespace {
		return nil, fmt.Errorf("lazily: the command %.64q: %w", s.name, errors.ErrUnsupported)
	}

	opts := c.peer.server.opts
	if !grants.Commands || opts.OnCommand == nil {
		return nil, errNoCommands
	}
	command := Command{Namespace: s.namespace, Name: s.name, Payload: s.payload.Payload}
	return func(ctx context.Context) error {
		return opts.isolate("Options.OnCommand", func() error { return opts.OnCommand(ctx, command) })
	}, nil
}

// contextFor returns the context of a command. It ends at the command's deadline, or when the peer is cut off.
func (c *commandRunner) contextFor(command waitingCommand, sender string) (context.Context, context.CancelFunc) {
	const maxDeadlineMillis = math.MaxInt64 / uint64(time.Millisecond)

	ctx, cancel := context.WithCancel(identity.With(c.served, sender))
	stop := context.AfterFunc(c.peer.server.closed, cancel)
	stopTimer := func() {}
	if millis := command.deadlineMillis; millis > 0 && millis < maxDeadlineMillis {
		deadline := command.arrived.Add(time.Duration(millis) * time.Millisecond)
		ctx, stopTimer = context.WithDeadline(ctx, deadline)
	}

	return ctx, func() {
		stopTimer()
		stop()
		cancel()
	}
}

// isolate runs the application's code for a command. It returns even if that ends its goroutine.
// A crash may have come half way, so it leaves the outcome unknown.
func (o *Options) isolate(name string, f func() error) error {
	returned := false
	err := guard.Isolate(name, func() error {
		err := f()
		returned = true
		return err
	})
	if crash, ok := errors.AsType[*guard.PanicError](err); ok && !returned {
		return unknownOutcome(o.reportCrash(crash))
	}
	return err
}
