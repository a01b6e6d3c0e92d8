package pipestream

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// An engine owns a connection's mutex, its ledger and the ledger's timer.
//
// The ledger makes every decision. The goroutines around it move bytes, and report
// to it between Lock and FlushAndUnlock. The flush hands each of the ledger's events
// to the one that it concerns, and so there is one mutex: an event can touch both
// directions. It is never held across the network or the application's code.
type engine struct {
	// These never change.
	opts   Options
	limits wire.Limits
	log    *slog.Logger
	began  time.Time
	link   *linkMeter

	// These are told of the ledger's events.
	control   *controlStream
	receiver  *receiver
	scheduler *scheduler
	sender    *sender
	documents *documentSet
	notifier  *notifier

	ctx    context.Context // ends once the ledger is closed
	cancel context.CancelCauseFunc
	tasks  sync.WaitGroup // the goroutines that Close waits for, which handlers are not among

	traffic traffic

	mu          sync.Mutex // guards the fields below, and the Conn's other parts
	ledger      *ledger.Ledger
	events      []ledger.Event // those being dispatched
	waiters     *wait.Set
	timer       *time.Timer
	timerDue    time.Time     // zero while the timer is not set
	unconfirmed []Unconfirmed // what the close cut off
}

func newEngine(qc *quic.Conn, limits wire.Limits, opts Options, isServer bool, log *slog.Logger) *engine {
	e := &engine{opts: opts, limits: limits, log: log, began: time.Now()}
	e.ctx, e.cancel = context.WithCancelCause(context.Background())
	e.link = &linkMeter{engine: e, quic: qc}
	e.waiters = wait.NewSet(e)
	e.ledger = ledger.New(ledger.Config{
		Limits:           limits,
		Server:           isServer,
		Answers:          opts.Handler != nil,
		MaxInFlight:      opts.MaxInFlight,
		MaxOpen:          opts.MaxOpenEntities,
		MaxBacklog:       opts.MaxControlBytes,
		Timeout:          opts.Timeout,
		OverdueAfter:     min(overdueAfter, opts.Timeout/4),
		Link:             e.link,
		MaxManifestBytes: opts.headerBudget(),
		ReportAll:        opts.OnStatus != nil,
		FirstID:          opts.firstID,
	}, e.now)
	return e
}

// now is time.Now at half the cost, since it reads only the monotonic clock.
func (e *engine) now() time.Time {
	return e.began.Add(time.Since(e.began))
}

// Lock takes the mutex for a change, which has to end with FlushAndUnlock.
// Code that only reads uses e.mu itself.
func (e *engine) Lock() { e.mu.Lock() }

// FlushAndUnlock acts on all that changed while the mutex was held, and releases it.
func (e *engine) FlushAndUnlock() {
	if due := e.flushAndUnlockForJob(); due != nil {
		go due.run()
	}
}

// flushAndUnlockForJob is FlushAndUnlock for a goroutine that has nothing more to do.
// If a job has become due, it is returned for that goroutine to run.
func (e *engine) flushAndUnlockForJob() *job {
	e.flushLocked()
	if e.ledger.HasOutput() || e.ledger.Drained() {
		e.control.wake.Send()
	}
	e.setTimerLocked()
	due := e.scheduler.takeDueLocked()
	reports := e.notifier.takeReportsLocked()
	e.mu.Unlock()

	e.notifier.logReports(reports)
	return due
}

// update calls f between Lock and FlushAndUnlock.
func (e *engine) update(f func()) {
	e.Lock()
	defer e.FlushAndUnlock()
	f()
}

// flushLocked goes on until nothing is left to do, since each step can give the others more.
func (e *engine) flushLocked() {
	for {
		e.dispatchEventsLocked()
		if fault := e.ledger.Err(); fault != nil && e.ctx.Err() == nil {
			e.cancel(exportError(fault))
			e.documents.closeLocked(fault)
			continue
		}
		e.sender.signalSharedLocked()
		woke := e.waiters.RetryLocked()
		if !woke {
			return
		}
	}
}

func (e *engine) dispatchEventsLocked() {
	for {
		e.ledger.CheckBacklog()
		e.events = e.ledger.TakeEvents(e.events)
		if len(e.events) == 0 {
			return
		}
		for _, event := range e.events {
			e.dispatchLocked(event)
		}
	}
}

func (e *engine) dispatchLocked(event ledger.Event) {
	switch event.Kind {
	case ledger.Started:
		e.receiver.startedLocked(event.In)
	case ledger.Gathered:
		e.receiver.gatheredLocked(event.In)
	case ledger.Ended:
		e.receiver.endedLocked(event.In)
	case ledger.Withdrawn:
		e.sender.withdrawnLocked(event.Out)
	case ledger.Overdue:
		e.sender.overdueLocked(event.Out)
	case ledger.Arrived:
		e.sender.arrivedLocked(event.Out)
	case ledger.Resolved:
		e.sender.resolvedLocked(event.Out)
	case ledger.Synced:
		e.sender.syncedLocked(event)
	case ledger.Changed:
		if event.In != nil {
			e.receiver.changedLocked(event)
		} else {
			e.sender.changedLocked(event)
		}
	}
}

// setTimerLocked sets the timer to the ledger's next deadline.
func (e *engine) setTimerLocked() {
	due := e.ledger.Wake()
	if e.ledger.Err() != nil {
		due = time.Time{}
	}
	if due.Equal(e.timerDue) {
		return
	}

	if e.timer != nil {
		e.timer.Stop()
	}
	e.timerDue = due
	if !due.IsZero() {
		e.timer = time.AfterFunc(time.Until(due), e.expire)
	}
}

func (e *engine) expire() {
	e.update(e.ledger.Expire)
}

// fail closes the connection, unless it is closed already.
func (e *engine) fail(fault *wire.Error) {
	e.Lock()
	defer e.FlushAndUnlock()
	e.ledger.Close(fault)
}

// err returns why the connection was closed, or nil.
func (e *engine) err() *wire.Error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.ledger.Err()
}

// startTask runs f on a goroutine that Close waits for. On a closed connection, where f
// cannot block, it runs f itself. A caller that holds the mutex uses e.tasks directly.
func (e *engine) startTask(f func()) {
	e.mu.Lock()
	closed := e.ledger.Err() != nil
	if !closed {
		e.tasks.Go(f)
	}
	e.mu.Unlock()
	if closed {
		f()
	}
}

// needExtension refuses what only a Layer 2 peer with our extension can do.
func (e *engine) needExtension(what string) *wire.Error {
	if !e.limits.Extension {
		return wire.Errorf(wire.LayerUnsupported, "%s needs a peer with triwire's extension", what)
	}
	return e.limits.Need(2, what)
}
