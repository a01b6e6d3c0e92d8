package gs1

import (
	"context"
	"fmt"
	"iter"
	"net"
	"sync"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/stall"
	"github.com/triwire/triwire/internal/wake"
)

// A Session runs the protocol on one connection, the same at both ends. It
// numbers and checks the frames of many SIDs, keeps their states in step,
// acknowledges, pings, and drops a peer that has gone silent. On a one-way
// transport it does what needs no answer.
//
// Sending queues a frame, and waits only while [Options.QueueBytes] are queued.
// If the peer sends frames, keep receiving them: once as much is waiting for
// Recv, the connection is not read, and acks and pongs wait too.
//
// A Session is safe for concurrent use.
type Session struct {
	conn    Conn
	traits  Traits
	opts    *Options
	in      *inbox
	traffic graceful.Traffic

	ctx       context.Context // ends the connection
	cancel    context.CancelCauseFunc
	closeOnce sync.Once
	closeErr  error // the writer's until writerDone, and then Close's

	// Read state.
	readCtx      context.Context // also ends when the peer is silent
	readWatchdog *stall.Watchdog
	input        context.Context // ends with the reading
	endInput     context.CancelCauseFunc
	readerDone   chan struct{}

	// Write state.
	writeCtx      context.Context // also ends when the peer takes nothing during Close
	writeWatchdog *stall.Watchdog // is started only by Close
	dataArrived   bool            // the peer's system has acknowledged every Stream's frame
	writerDone    chan struct{}

	// mu guards the fields below. It is never held across I/O, and may be taken with in.mu held.
	mu       sync.Mutex
	work     wake.Event // wakes the writer
	senders  waitQueue  // the Streams that wait for room in the outbox
	out      outbox
	sendErr  error // why nothing more can be sent
	recvErr  error // why nothing more will come
	draining bool  // Close is waiting for the peer, and will close the connection
}

// errPeerLeft ends a session whose peer has closed its own.
var errPeerLeft = fmt.Errorf("gs1: the peer has closed the session: %w", net.ErrClosed)

// NewSession starts a session on conn, which it closes when it is closed.
func NewSession(conn Conn, opts *Options) *Session {
	o := opts.withDefaults()
	s := newSession(conn, o, newInbox(o))
	if keeper, ok := findSeqKeeper(conn); ok {
		s.out.sids.table = keeper.keptSeqs()
	}
	s.start(nil, s.in.finish)
	return s
}

// newSession returns a session that delivers to in, and has yet to be started.
func newSession(conn Conn, opts *Options, in *inbox) *Session {
	s := &Session{
		conn:       conn,
		traits:     conn.Traits(),
		opts:       opts,
		in:         in,
		out:        newOutbox(opts),
		readerDone: make(chan struct{}),
		writerDone: make(chan struct{}),
	}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	s.input, s.endInput = context.WithCancelCause(context.Background())
	s.readCtx, s.readWatchdog = stall.Watch(s.ctx, opts.Timeout, opts.silence("sent"))
	s.writeCtx, s.writeWatchdog = stall.WatchWrites(s.ctx, transportOf(conn), opts.patience(), opts.silence("read"))
	return s
}

// start runs the session's two goroutines. afterFrame, if set, is called after each
// frame, and may end the reading with an error. ended is told why the reading ended.
func (s *Session) start(afterFrame func() error, ended func(error)) {
	if s.traits.CanSend {
		go s.runWriter()
	} else {
		s.sendErr = errCannotSend
		close(s.writerDone)
	}
	go s.runReader(afterFrame, ended)
}

// Stream returns the sending side of a SID. It costs nothing until it is used.
func (s *Session) Stream(sid uint64) *Stream {
	return &Stream{sid: sid, opts: s.opts, to: s}
}

// current implements publisher.
func (s *Session) current(sid uint64) *state {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.out.sids.stateOf(sid)
}

// withSender implements publisher.
func (s *Session) withSender(use func(*sender)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	use(s.out.sids)
}

// isStored implements publisher.
func (s *Session) isStored() bool { return false }

// publish implements publisher. It waits for room in the outbox.
func (s *Session) publish(ctx context.Context, sid uint64, compose composer) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.senders.wait(ctx, &s.mu, s.canPublishLocked); err != nil {
		return err
	}
	if s.sendErr != nil {
		return s.sendErr
	}

	if err := s.out.publish(sid, compose); err != nil {
		return err
	}
	s.work.Broadcast()
	return nil
}

// canPublishLocked reports whether a sender need not wait: the outbox has room, or never will.
func (s *Session) canPublishLocked() bool {
	return s.out.weight < s.opts.QueueBytes || s.sendErr != nil
}

// Recv returns the next frame, with the state of its SID. If ctx ends first, nothing is lost.
//
// A [*StreamError] reports a fault that the session survives, so call Recv
// again. If the fault left a state behind, a fresh doc has been asked for, and
// patches on that SID come with Changed unset until one arrives.
//
// Any other error is the end: io.EOF if the peer left after every SID's final
// frame, and a [*CutError] if a SID was still open.
//
// Pings, pongs and acks without a payload are not returned.
func (s *Session) Recv(ctx context.Context) (Update, error) {
	u, err := s.in.recv(ctx)
	if err == nil && u.Kind != KindAck && !s.opts.ManualAck {
		s.Ack(u.SID, u.Seq)
	}
	return u, err
}

// All iterates over the results of [Session.Recv]. It goes on after a
// [*StreamError], and stops at io.EOF or after yielding any other error.
func (s *Session) All(ctx context.Context) iter.Seq2[Update, error] {
	return updates(ctx, s.Recv)
}

// Ack acknowledges a frame and all before it on its SID. It is needed only with [Options.ManualAck].
func (s *Session) Ack(sid, seq uint64) {
	s.whileSending(func() { s.out.ack(sid, seq) })
}

// whileSending calls change with s.mu held and wakes the writer, unless nothing more can be sent.
func (s *Session) whileSending(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sendErr == nil {
		change()
		s.work.Broadcast()
	}
}

// WaitAck waits until the peer has acknowledged all that was sent on a SID before the call.
func (s *Session) WaitAck(ctx context.Context, sid uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.out.sids.get(sid)
	if e == nil {
		return fmt.Errorf("gs1: nothing is known to have been sent on sid %d", sid)
	}
	awaited := s.out.watchAcks(sid, e)
	defer s.out.unwatchAcks(sid, awaited)

	return s.awaitAnswersLocked(ctx, &awaited.acks, &e.side.acked, e.side.owed)
}

// Ping waits until the peer has answered a ping. A session pings by itself; this
// is for checking now, or timing the round trip.
func (s *Session) Ping(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sendErr != nil {
		return s.sendErr
	}

	s.out.pingDue = true
	s.work.Broadcast()
	return s.awaitAnswersLocked(ctx, &s.out.pongWaiters, &s.out.pongsReceived, s.out.pongsReceived+1)
}

// awaitAnswersLocked waits among waiters until the peer's answers have raised *count to target.
func (s *Session) awaitAnswersLocked(ctx context.Context, waiters *thresholds, count *uint64, target uint64) error {
	for *count < target {
		if s.recvErr != nil {
			return fmt.Errorf("gs1: no answer can come: %w", s.recvErr)
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		waiters.wait(ctx, &s.mu, target, s.input.Done()) // the input ends after recvErr is set
	}
	return nil
}

// Forget drops all that is known of a SID in both directions, so that it can be used anew.
func (s *Session) Forget(sid uint64) {
	s.in.forget(sid)
	s.whileSending(func() { s.out.forget(sid) })
}

// Stats returns the counts so far.
func (s *Session) Stats() Stats {
	stats := s.in.snapshotStats()

	s.mu.Lock()
	defer s.mu.Unlock()
	stats.Sent = int64(s.out.published)
	return stats
}
