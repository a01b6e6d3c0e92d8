package gs1

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/stall"
)

const (
	// resumeWait is how long a feed waits for a client's Resume. A later one is still obeyed.
	resumeWait = 250 * time.Millisecond
	// probeWait follows the first of the pings that find out if a client has gone.
	probeWait = 200 * time.Millisecond
)

// A cursorWriter is a transport that carries cursors outside the frames, as SSE does.
type cursorWriter interface {
	// Resume is what the client asked for when it connected.
	Resume() Resume
	// SendWithCursors sends each frame with the client's place once it has that frame.
	SendWithCursors(ctx context.Context, frames []Frame, cursorAfter func(i int) string) error
}

// A subscriber is a feed's side of one connection. All that it holds is a place
// in the log and one batch, however far the client is behind.
type subscriber struct {
	feed   *Feed
	conn   Conn
	traits Traits

	caller   context.Context // that ServeConn was given
	ctx      context.Context // also ends when the client has gone or stalled
	cancel   context.CancelCauseFunc
	watchdog *stall.Watchdog // of writes
	unwatch  func() bool     // stops waiting for the feed to close
	pings    *time.Ticker

	// Shared with the reading goroutine.
	heard    chan heard // which it closes; nil without one
	silence  *stall.Watchdog
	input    context.Context // ends with the reading; nil without any
	draining chan struct{}   // closed once nothing more will be answered
	traffic  graceful.Traffic

	at      cursor
	assumed bool // the client is served as new because no Resume came in time
	resync  map[uint64]bool
	probe   time.Duration // between pings, once the client has stopped sending
	control controlCounter
	scratch []Frame

	brokeOff bool // the connection failed in the middle of a transfer
}

func newSubscriber(ctx context.Context, f *Feed, conn Conn) *subscriber {
	s := &subscriber{
		feed:     f,
		conn:     conn,
		traits:   conn.Traits(),
		caller:   ctx,
		pings:    time.NewTicker(f.opts.pingInterval()),
		draining: make(chan struct{}),
		resync:   map[uint64]bool{},
	}
	ctx, s.cancel = context.WithCancelCause(ctx)
	s.ctx, s.watchdog = stall.WatchWrites(ctx, transportOf(conn), f.opts.Timeout, f.opts.silence("read"))
	// A feed that drops nobody must still be able to close.
	s.unwatch = context.AfterFunc(f.closing, func() { s.watchdog.SetTimeout(f.opts.patience()) })

	if !s.traits.KeepAlive {
		s.pings.Stop()
	}
	if s.traits.CanRecv {
		s.startListening()
	}
	return s
}

func (s *subscriber) serve() error {
	err := s.open()
	for err == nil {
		err = s.step()
	}
	if err == errDrained {
		return s.finish()
	}
	if fault, ok := errors.AsType[*FrameError](err); ok && s.ctx.Err() == nil {
		s.refuse(fault.Code, fault.Reason)
	}
	if err = cmp.Or(context.Cause(s.ctx), err); err == errPeerLeft {
		return nil
	}
	return err
}

// open finds out where the client is, and sends what it needs to go on from there.
func (s *subscriber) open() error {
	if conn, ok := s.conn.(cursorWriter); ok {
		from := conn.Resume()
		for _, sid := range from.Resync {
			s.want(sid)
		}
		return s.resume(from.Cursor)
	}
	if s.heard == nil {
		return s.resume("")
	}
	var first heard
	select {
	case first = <-s.heard:
	case <-time.After(resumeWait):
	}
	if first.control.Type == typeResume {
		return s.resume(first.control.cursor())
	}
	s.assumed = true
	if err := cmp.Or(s.sendControl(control{Type: typeJoined}.frame()), s.resume("")); err != nil {
		return err
	}
	return s.answer(first)
}

// resume always sends a cursor, so that a client which is cut off at once is not taken for new again.
func (s *subscriber) resume(cursor string) error {
	if err := s.feed.catchUpWithClient(s.ctx, cursor); err != nil {
		return err // and the client tries again, perhaps elsewhere
	}
	b := s.feed.firstBatch(cursor)
	if b.kind == batchOfCatchUp && cursor != "" {
		clear(s.resync)
	}
	return s.send(b)
}

// errDrained means that every frame of a closed feed has been written.
var errDrained = errors.New("drained")

// ready is a channel that never blocks.
var ready = func() <-chan struct{} {
	ch := make(chan struct{})
	close(ch)
	return ch
}()

// step sends what there is, and waits for whatever is next.
func (s *subscriber) step() error {
	batches, more := s.feed.nextBatches(s.at.position, s.resync)
	for _, b := range batches {
		if err := s.send(b); err != nil {
			return err
		}
	}
	if len(batches) > 0 {
		more = ready
	} else if more == nil {
		return errDrained
	}
	select {
	case <-more:
		return nil
	case h, open := <-s.heard:
		if !open {
			s.heard = nil
		}
		return s.answer(h)
	case <-s.pings.C:
		if s.probe > 0 {
			s.probe = min(2*s.probe, s.feed.opts.pingInterval())
			s.pings.Reset(s.probe)
		}
		return s.ping()
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	}
}

func (s *subscriber) answer(h heard) error {
	switch c := h.control; {
	case h.err == io.EOF:
		// The client may have shut only its sending side. If it has gone, one ping draws a
		// reset, and a later one finds that. It may read the first on its way out.
		s.probe = probeWait
		s.pings.Reset(s.probe)
		return s.ping()
	case h.pong != nil:
		return s.sendControl(*h.pong)
	case c.Type == typeResync:
		s.want(*c.SID)
	case c.Type == typeResume && s.assumed && c.cursor() != "":
		s.assumed = false
		return cmp.Or(s.sendControl(control{Type: typeResumed}.frame()), s.resume(c.cursor()))
	}
	return h.err
}

func (s *subscriber) want(sid uint64) {
	if len(s.resync) < s.feed.opts.MaxSIDs && sid != ControlSID {
		s.resync[sid] = true
	}
}

func (s *subscriber) ping() error { return s.sendControl(Frame{SID: ControlSID, Kind: KindPing}) }

func (s *subscriber) sendControl(f Frame) error {
	return s.write(batch{frames: []Frame{f}, after: s.at, kind: batchInPlace}, false)
}

func (s *subscriber) send(b batch) error {
	s.at = b.after
	return s.write(b, s.traits.CanRecv)
}

func (s *subscriber) write(b batch, withCursor bool) (err error) {
	// A copy, so that a slow write does not keep a whole segment of the log alive.
	if b.frames = append(s.scratch, b.frames...); withCursor {
		b.frames = append(b.frames, cursorFrame(b.after))
	}
	s.control.number(b.frames)
	size := wireSize(b.frames)
	s.traffic.Sent(size)
	s.watchdog.Start()
	defer func() {
		s.watchdog.Stop()
		s.brokeOff = err != nil && size > graceful.SmallBacklog && s.caller.Err() == nil
		if clear(b.frames); cap(b.frames) <= 2*batchWeight/frameOverhead {
			s.scratch = b.frames[:0]
		}
	}()
	if conn, ok := s.conn.(cursorWriter); ok {
		return conn.SendWithCursors(s.ctx, b.frames, func(i int) string { return b.cursorAfter(i).String() })
	}
	return s.conn.Send(s.ctx, b.frames...)
}

// refuse tells the client why it is being disconnected.
func (s *subscriber) refuse(code Code, msg string) {
	f := []Frame{errorFrame(code, msg)}
	s.control.number(f)
	s.watchdog.Start()
	err := s.conn.Send(s.ctx, f...)
	s.watchdog.Stop()
	if err == nil {
		_ = s.drain(graceful.Linger) // the client is refused either way
	}
}

// finish waits until the client has every frame of a closed feed.
func (s *subscriber) finish() error {
	err := s.drain(s.feed.opts.patience())
	if context.Cause(s.ctx) == errPeerLeft {
		return nil
	}
	s.brokeOff = err == graceful.ErrBroken
	return s.feed.opts.undelivered(err)
}

// drain ends the output, and waits until the client has it all.
func (s *subscriber) drain(patience time.Duration) error {
	close(s.draining)
	if s.silence != nil {
		s.silence.SetTimeout(0) // a client that only answers pings gets no more of them
	}
	closing := graceful.Closing{
		Conn:     transportOf(s.conn),
		Traffic:  &s.traffic,
		Input:    s.input,
		Patience: patience,
	}
	return closing.Drain(s.caller)
}

// close ends the reading goroutine and the connection.
func (s *subscriber) close() {
	s.cancel(nil)
	s.unwatch()
	s.pings.Stop()
	s.watchdog.Release()
	if s.input != nil {
		<-s.input.Done()
	}
	_ = closeSoon(s.conn)
}
