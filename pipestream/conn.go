package pipestream

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/crew"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/roster"
	"github.com/triwire/triwire/pipestream/internal/spare"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Conn is one end of a connection. It is safe for concurrent use.
type Conn struct {
	// The ledger makes every decision. The goroutines around it move bytes, and
	// report to it between lock and unlock, which never block on the network or
	// on a handler.

	quic    *quic.Conn
	control *quic.Stream
	frames  *wire.ControlReader
	limits  wire.Limits
	opts    Options
	peer    Peer
	log     *slog.Logger
	began   time.Time // what now counts from
	// peerHandlers is 0 if the peer did not say.
	peerHandlers int
	// pool is set in place of a network, for the Conn that keeps a Pool's trees.
	pool *Pool

	sending, receiving *spool.Store
	holding            *family.Pool
	// These are the connection's own, so that nothing of one peer's passes to another.
	spareInbounds  spare.Pool[inbound]
	spareOutbounds spare.Pool[outbound]
	spareParts     spare.Pool[part]
	sparePayloads  sync.Pool

	ctx          context.Context // done once the ledger is closed
	cancel       context.CancelCauseFunc
	tasks        sync.WaitGroup // our goroutines, but not the handlers
	crew         crew.Crew      // runs what there is one of for each entity
	output       chan struct{}  // wakes the control stream's writer
	peerFinished chan struct{}
	done         chan struct{}

	mu       sync.Mutex
	ledger   *ledger.Ledger
	events   []ledger.Event
	waiters  []*waiter
	timer    *time.Timer
	timerSet time.Time

	inbound     roster.Roster[inbound]
	queue       []*inbound           // for a handler
	due         *job                 // has a slot, and gets its goroutine at unlock
	families    map[*ledger.In]*node // of parents
	queries     int                  // about claims, being answered
	handlers    int
	headerBytes int64 // held by inbound
	chunks      int   // held by inbound

	outbound    roster.Roster[outbound]
	unsentBytes int64
	roots       map[*Tree]struct{} // unfinished

	requests    map[uint64]*request
	lastRequest uint64

	attempts    Attempts
	changes     statusQueue
	failures    []error // to be logged
	unconfirmed []Unconfirmed
}

func newConn(limits wire.Limits, opts Options, server bool) *Conn {
	c := &Conn{
		limits: limits, opts: opts, log: opts.Logger, began: time.Now(),
		sending:      opts.newSpool(),
		receiving:    opts.newSpool(),
		output:       make(chan struct{}, 1),
		peerFinished: make(chan struct{}),
		done:         make(chan struct{}),
		roots:        make(map[*Tree]struct{}),
		families:     make(map[*ledger.In]*node),
		requests:     make(map[uint64]*request),
	}
	c.ledger = ledger.New(ledger.Config{
		Limits: limits, Server: server, Answers: opts.Handler != nil, MaxInFlight: opts.MaxInFlight,
		MaxOpen: opts.MaxOpenEntities, MaxBacklog: opts.MaxControlBytes, Timeout: opts.Timeout, FirstID: opts.firstID,
		ReportAll: opts.OnStatus != nil,
	}, c.now)
	c.holding = family.NewPool(c.receiving, opts.MaxHeldBytes)
	c.ctx, c.cancel = context.WithCancelCause(context.Background())
	return c
}

// run serves the connection until it is closed, and then calls release.
func (c *Conn) run(release func()) {
	for _, task := range []func(){c.readControl, c.writeControl, c.refuseSecondControl} {
		c.tasks.Go(task)
	}
	c.acceptStreams()
	select {
	case <-c.quic.Context().Done():
		c.fail(transportFault(context.Cause(c.quic.Context())))
	case <-c.ctx.Done():
	}
	c.mu.Lock()
	fault := c.ledger.Err()
	c.mu.Unlock()
	if fault.Code != wire.NoError {
		c.log.Warn("pipestream: connection failed", "error", exportError(fault))
	}
	closeQUIC(c.quic, fault)
	c.tasks.Wait()
	c.crew.Close()
	release()
	close(c.done)
}

// start is tasks.Go on the crew.
func (c *Conn) start(task func()) {
	c.tasks.Add(1)
	c.crew.Go(func() {
		defer c.tasks.Done()
		task()
	})
}

// fail closes the connection, unless it is closed already.
func (c *Conn) fail(fault *wire.Error) {
	c.lock()
	defer c.unlock()
	c.ledger.Close(fault)
}

func (c *Conn) lock() { c.mu.Lock() }

// now is time.Now at half the cost, since it reads only the monotonic clock.
func (c *Conn) now() time.Time { return c.began.Add(time.Since(c.began)) }

// unlock first acts on all that the ledger decided meanwhile.
func (c *Conn) unlock() {
	if j := c.unlockForJob(); j != nil {
		c.crew.Go(j.handle)
	}
}

// unlockForJob is unlock for a goroutine that has nothing more to do. It returns a job that is due, if there is one.
func (c *Conn) unlockForJob() *job {
	for {
		c.ledger.CheckBacklog()
		c.events = c.ledger.TakeEvents(c.events)
		for _, event := range c.events {
			c.dispatch(event)
		}
		if len(c.events) == 0 && !c.stopTrees() && !c.wakeWaiters() {
			break
		}
	}
	if c.ledger.HasOutput() || c.ledger.Drained() {
		select {
		case c.output <- struct{}{}:
		default:
		}
	}
	c.setTimer()
	failures, due := c.failures, c.due
	c.failures, c.due = nil, nil
	c.mu.Unlock()

	for _, err := range failures {
		c.log.Warn("pipestream: entity failed", "error", err)
	}
	return due
}

func (c *Conn) dispatch(e ledger.Event) {
	switch e.Kind {
	case ledger.Started:
		c.started(e.In)
	case ledger.Ended:
		c.ended(e.In)
	case ledger.Withdrawn:
		c.outboundOf(e.Out).stream.CancelWrite(quic.StreamErrorCode(wire.Canceled))
	case ledger.Resolved:
		c.resolved(e.Out)
	case ledger.Gathered:
		c.gathered(e.In)
	case ledger.Changed:
		c.changed(e)
	}
}

// stopTrees passes the ledger's end on, and reports whether it just did.
func (c *Conn) stopTrees() bool {
	fault := c.ledger.Err()
	if fault == nil || c.ctx.Err() != nil {
		return false
	}
	c.cancel(exportError(fault))
	for root := range c.roots {
		root.stop(fault)
	}
	return true
}

func (c *Conn) setTimer() {
	wake := c.ledger.Wake()
	if c.ledger.Err() != nil {
		wake = time.Time{}
	}
	if wake.Equal(c.timerSet) {
		return
	}
	if c.timer != nil {
		c.timer.Stop()
	}
	if c.timerSet = wake; !wake.IsZero() {
		c.timer = time.AfterFunc(time.Until(wake), func() { c.update(c.ledger.Expire) })
	}
}

// update runs f with the lock held.
func (c *Conn) update(f func()) {
	c.lock()
	defer c.unlock()
	f()
}

// Limits are what the two ends of a connection agreed on.
type Limits struct {
	// Layer is the highest protocol layer: 0, 1 or 2.
	Layer int
	// MaxDepth is how deep trees may nest. At 0, a tree cannot have trees as parts.
	MaxDepth            int
	MaxEntitiesPerScope int64
	Window              int
}

// Limits returns what was negotiated.
func (c *Conn) Limits() Limits {
	l := c.limits
	return Limits{Layer: l.Layer, MaxDepth: l.Depth, MaxEntitiesPerScope: int64(l.Entities), Window: int(l.Window)}
}

// Peer says who is at the other end.
func (c *Conn) Peer() Peer { return c.peer }
