package gs1

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"net"
	"sync"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/stall"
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
	conn   Conn
	traits Traits
	opts   *Options
	in     *inbox

	ctx                    context.Context // ends the connection
	cancel                 context.CancelCauseFunc
	readerDone, writerDone chan struct{}
	closeOnce              sync.Once
	closeErr               error

	// Each goroutine does its I/O with a context that its watchdog can end.
	readCtx, writeCtx context.Context
	reading, writing  *stall.Watchdog // writing is started only by Close
	input             context.Context // ends with the reading
	endInput          context.CancelCauseFunc
	traffic           graceful.Traffic
	dataArrived       bool // the peer's system has acknowledged every Stream's frame; the writer owns it

	mu      sync.Mutex
	changed signal
	out     outbox
	sendErr error // why nothing more can be sent
	recvErr error // why nothing more will come

	draining bool // Close is waiting for the peer, and will close the connection
}

// NewSession starts a session on conn, which it closes when it is closed.
func NewSession(conn Conn, opts *Options) *Session {
	o := opts.withDefaults()
	s := newSession(conn, o, newInbox(o))
	if file, ok := conn.(*appendConn); ok {
		s.out.sids.table = file.sids
	}
	s.start(nil, s.in.finish)
	return s
}

func newSession(conn Conn, opts *Options, in *inbox) *Session {
	s := &Session{
		conn: conn, traits: conn.Traits(), opts: opts, in: in, out: newOutbox(opts),
		readerDone: make(chan struct{}), writerDone: make(chan struct{}),
	}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	s.input, s.endInput = context.WithCancelCause(context.Background())
	s.readCtx, s.reading = stall.Watch(s.ctx, opts.Timeout, opts.silence("sent"))
	s.writeCtx, s.writing = stall.WatchWrites(s.ctx, transportOf(conn), opts.patience(), opts.silence("read"))
	return s
}

// Stream returns the sending side of a SID. It costs nothing until it is used.
func (s *Session) Stream(sid uint64) *Stream {
	return &Stream{sid: sid, opts: s.opts, to: s}
}

func (s *Session) current(sid uint64) *state {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.out.sids.stateOf(sid)
}

func (s *Session) publish(ctx context.Context, sid uint64, compose composer) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := s.changed.waitUntil(ctx, &s.mu, func() bool { return s.out.weight < s.opts.QueueBytes || s.sendErr != nil })
	if err = cmp.Or(err, s.sendErr); err != nil {
		return err
	}
	defer s.changed.notify()
	return s.out.publish(sid, compose)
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
func (s *Session) All(ctx context.Context) iter.Seq2[Update, error] { return updates(ctx, s.Recv) }

// Ack acknowledges a frame and all before it on its SID. It is needed only with [Options.ManualAck].
func (s *Session) Ack(sid, seq uint64) { s.update(func() { s.out.ack(sid, seq) }) }

// update changes the outbox, unless nothing will be sent any more.
func (s *Session) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sendErr == nil {
		change()
		s.changed.notify()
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

	target := e.side.owed
	return s.await(ctx, func() bool { return e.side.acked >= target })
}

// Ping waits until the peer has answered a ping. A session pings by itself; this
// is for checking now, or timing the round trip.
func (s *Session) Ping(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sendErr != nil {
		return s.sendErr
	}
	pongs := s.out.pongsReceived
	s.out.pingDue = true
	s.changed.notify()
	return s.await(ctx, func() bool { return s.out.pongsReceived > pongs })
}

// await waits for an answer from the peer.
func (s *Session) await(ctx context.Context, answered func() bool) error {
	err := s.changed.waitUntil(ctx, &s.mu, func() bool { return answered() || s.recvErr != nil })
	if err == nil && !answered() {
		return fmt.Errorf("gs1: no answer can come: %w", s.recvErr)
	}
	return err
}

// Forget drops all that is known of a SID in both directions, so that it can be used anew.
func (s *Session) Forget(sid uint64) {
	s.in.forget(sid)
	s.update(func() { s.out.forget(sid) })
}

// Stats returns the counts so far.
func (s *Session) Stats() Stats {
	stats := s.in.snapshotStats()
	s.mu.Lock()
	defer s.mu.Unlock()
	stats.Sent = int64(s.out.published)
	return stats
}

// Close sends what is queued, waits until the peer has it, and closes the
// connection. It waits for as long as bytes move, and gives up once none have for
// [Options.Timeout]. It returns an error if a Stream's frames may not have arrived.
// To cut it short, close the Conn.
//
// SIDs that were not ended are cut, and the peer reports that.
func (s *Session) Close() error {
	s.closeOnce.Do(s.shutDown)
	return s.closeErr
}

func (s *Session) shutDown() {
	s.in.close()
	s.reading.SetTimeout(0) // from here on the peer is judged by what it takes
	s.writing.Start()
	s.stopSending(net.ErrClosed)
	<-s.writerDone
	s.writing.Stop()

	if s.closeErr == nil && s.writeCtx.Err() == nil {
		s.closeErr = s.drain()
	}

	// A file may only now say that it was not written, and a Conn that drains by itself that it could not.
	err := s.abort(net.ErrClosed)
	if s.closeErr == nil && (!s.traits.CanRecv || errors.Is(err, ErrSilent)) {
		s.closeErr = err
	}
}

// drain waits until the peer has all that was written. Only a Stream's frames
// that the peer has not acknowledged make a failure an error.
func (s *Session) drain() error {
	s.mu.Lock()
	s.draining = true
	patience := graceful.Linger
	if s.out.hasUnacknowledged() {
		patience = s.opts.patience()
	}
	s.mu.Unlock()

	closing := graceful.Closing{
		Conn:     transportOf(s.conn),
		Traffic:  &s.traffic,
		Input:    s.input,
		Patience: patience,
	}
	err := closing.Drain(context.Background())
	if err == graceful.ErrLeft && s.dataArrived {
		return nil // only pings were lost
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.out.hasUnacknowledged() {
		return nil
	}
	return s.opts.undelivered(err)
}

// stopSending refuses further frames. Those that are queued still go out.
func (s *Session) stopSending(cause error) { s.update(func() { s.sendErr = cause }) }

// abort ends the connection, and waits for both goroutines.
func (s *Session) abort(cause error) error {
	s.stopSending(cause)
	s.cancel(cause)
	err := closeSoon(s.conn)
	<-s.writerDone
	<-s.readerDone
	return err
}

// errPeerLeft ends a session whose peer has closed its own.
var errPeerLeft = fmt.Errorf("gs1: the peer has closed the session: %w", net.ErrClosed)
