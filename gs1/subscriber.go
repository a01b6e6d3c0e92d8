package gs1

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/stall"
)

const (
	// resumeWait is how long a feed waits for a client's Resume. A later one is still obeyed.
	resumeWait = 250 * time.Millisecond
	// probeWait follows the first of the pings that find out if a client has gone.
	probeWait = 200 * time.Millisecond
	// maxScratchFrames is the most frames that a subscriber keeps room for between writes.
	maxScratchFrames = 2 * batchWeight / frameOverhead
)

// A subscriber is a feed's side of one connection. All that it holds is a place
// in the log and one batch, however far the client is behind.
type subscriber struct {
	feed    *Feed
	conn    Conn
	traits  Traits
	cursors cursorWriter // conn or a Conn under it, or nil
	traffic graceful.Traffic

	caller  context.Context // is the one that ServeConn was given
	ctx     context.Context // also ends when the client has gone or stalled
	cancel  context.CancelCauseFunc
	unwatch func() bool // stops waiting for the feed to close

	// Read state. The first three are nil if the Conn only sends.
	requests     chan request // is closed by the reading goroutine, and then set to nil
	readWatchdog *stall.Watchdog
	input        context.Context // ends with the reading
	draining     chan struct{}   // is closed once nothing more will be answered

	// Write state, which belongs to the goroutine of ServeConn.
	writeWatchdog *stall.Watchdog
	at            cursor // the client's place once it has all that was written
	assumedNew    bool   // the client is served as new because no Resume came in time
	resync        sidSet // the SIDs whose docs the client waits for
	pings         *time.Ticker
	probeInterval time.Duration // between pings once the client has stopped sending, or 0
	control       controlCounter
	scratch       []Frame // is empty, and has room for the next write
	brokeOff      bool    // the connection failed in the middle of a transfer
}

// newSubscriber starts reading conn. The caller must close the subscriber.
func newSubscriber(ctx context.Context, f *Feed, conn Conn) *subscriber {
	s := &subscriber{
		feed:     f,
		conn:     conn,
		traits:   conn.Traits(),
		caller:   ctx,
		pings:    time.NewTicker(f.opts.pingInterval()),
		draining: make(chan struct{}),
		resync:   sidSet{},
	}
	s.cursors, _ = find[cursorWriter](conn)
	ctx, s.cancel = context.WithCancelCause(ctx)
	s.ctx, s.writeWatchdog = stall.WatchWrites(ctx, transportOf(conn), f.opts.Timeout, f.opts.silence("read"))
	// A feed that drops nobody must still be able to close.
	s.unwatch = context.AfterFunc(f.closing, func() {
		s.writeWatchdog.SetTimeout(f.opts.patience())
	})

	if !s.traits.KeepAlive {
		s.pings.Stop()
	}
	if s.traits.CanRecv {
		s.startListening()
	}
	return s
}

// serve writes to the client until that leaves or fails, or has every frame of a closed feed.
func (s *subscriber) serve() error {
	err := s.open()
	for err == nil {
		err = s.step()
	}
	if err == errAllWritten {
		return s.finish()
	}

	if fault, malformed := errors.AsType[*FrameError](err); malformed && s.ctx.Err() == nil {
		s.refuse(fault.Code, fault.Reason)
	}
	if cause := context.Cause(s.ctx); cause != nil {
		err = cause
	}
	if err == errPeerLeft {
		return nil
	}
	return err
}

// open finds out where the client is, and sends what it needs to go on from there.
func (s *subscriber) open() error {
	if s.cursors != nil {
		from := s.cursors.Resume()
		for _, sid := range from.Resync {
			s.wantDoc(sid)
		}
		return s.resume(from.Cursor)
	}
	if s.requests == nil {
		return s.resume("") // the client has no way to ask
	}

	var first request // stays zero, and so needs no answer, if none comes in time
	select {
	case first = <-s.requests:
	case <-time.After(resumeWait):
	}
	if first.control.Type == typeResume {
		return s.resume(first.control.cursor())
	}

	s.assumedNew = true
	if err := s.announceAndResume(typeJoined, ""); err != nil {
		return err
	}
	return s.answer(first)
}

// announceAndResume sends an event of the given type, which says why the client's place changes, and resumes.
func (s *subscriber) announceAndResume(eventType, from string) error {
	event := control{Type: eventType}
	if err := s.sendControl(event.frame()); err != nil {
		return err
	}
	return s.resume(from)
}

// resume moves the client to the cursor from, or as near as the log allows. It always
// sends a cursor, so that a client which is cut off at once is not taken for new again.
func (s *subscriber) resume(from string) error {
	if err := s.feed.catchUpWithClient(s.ctx, from); err != nil {
		return err // the client tries again, perhaps elsewhere
	}
	b := s.feed.firstBatch(from)
	if b.kind == batchOfCatchUp && from != "" {
		clear(s.resync) // the batch has every current doc
	}
	return s.send(b)
}

// errAllWritten means that every frame of a closed feed has been written.
var errAllWritten = errors.New("all written")

// alwaysReady is a channel that never blocks a receiver.
var alwaysReady = func() <-chan struct{} {
	ch := make(chan struct{})
	close(ch)
	return ch
}()

// step sends what the feed has for the client, and then handles one event.
func (s *subscriber) step() error {
	batches, more := s.feed.nextBatches(s.at.position, s.resync)
	if len(batches) == 0 && more == nil {
		return errAllWritten
	}
	for _, b := range batches {
		if err := s.send(b); err != nil {
			return err
		}
	}
	if len(batches) > 0 {
		more = alwaysReady // the log may have more at once, and the other events get their chance
	}

	select {
	case <-more:
		return nil
	case r, open := <-s.requests:
		if !open {
			s.requests = nil
			return nil
		}
		return s.answer(r)
	case <-s.pings.C:
		if s.probeInterval > 0 {
			return s.probe(min(2*s.probeInterval, s.feed.opts.pingInterval()))
		}
		return s.ping()
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	}
}

// answer acts on a request of the client.
func (s *subscriber) answer(r request) error {
	c := r.control
	isLateResume := c.Type == typeResume && s.assumedNew && c.cursor() != ""
	switch {
	case r.err == io.EOF:
		// The client may have shut only its sending side. If it has gone, one ping draws a
		// reset, and a later one finds that. It may read the first on its way out.
		return s.probe(probeWait)
	case r.pong != nil:
		return s.sendControl(*r.pong)
	case c.Type == typeResync:
		s.wantDoc(*c.SID)
	case isLateResume:
		s.assumedNew = false
		return s.announceAndResume(typeResumed, c.cursor())
	}
	return r.err
}

// wantDoc notes that the client has asked for a SID's doc.
func (s *subscriber) wantDoc(sid uint64) {
	if len(s.resync) < s.feed.opts.MaxSIDs && sid != ControlSID {
		s.resync[sid] = true
	}
}

// probe pings a client that has stopped sending, and does so again after interval.
func (s *subscriber) probe(interval time.Duration) error {
	s.probeInterval = interval
	s.pings.Reset(interval)
	return s.ping()
}

func (s *subscriber) ping() error {
	return s.sendControl(Frame{SID: ControlSID, Kind: KindPing})
}

// sendControl sends a frame that leaves the client's place as it is.
func (s *subscriber) sendControl(f Frame) error {
	return s.write(batch{frames: []Frame{f}, after: s.at, kind: batchInPlace}, false)
}

// send sends a batch and, if the client could send it back, the cursor after it.
func (s *subscriber) send(b batch) error {
	s.at = b.after
	_, cursorWithEachFrame := s.conn.(cursorWriter)
	withCursor := s.traits.CanRecv || (s.cursors != nil && !cursorWithEachFrame)
	return s.write(b, withCursor)
}

// write writes a batch, with a Cursor event at its end if withCursor is set.
func (s *subscriber) write(b batch, withCursor bool) error {
	// The frames are copied, so that a slow write does not keep a whole segment of the log alive.
	b.frames = append(s.scratch, b.frames...)
	if withCursor {
		b.frames = append(b.frames, cursorFrame(b.after))
	}
	s.control.number(b.frames)

	size := wireSize(b.frames)
	s.traffic.Sent(size)
	s.writeWatchdog.Start()
	err := s.transmit(b, withCursor)
	s.writeWatchdog.Stop()
	s.brokeOff = err != nil && size > graceful.SmallBacklog && s.caller.Err() == nil

	clear(b.frames)
	if cap(b.frames) <= maxScratchFrames {
		s.scratch = b.frames[:0]
	}
	return err
}

// transmit hands a batch to the connection. If endsInCursor is set, its last frame is a Cursor event.
func (s *subscriber) transmit(b batch, endsInCursor bool) error {
	if conn, ok := s.conn.(cursorWriter); ok {
		return sendWithCursors(s.ctx, conn, b)
	}
	if s.cursors == nil || !endsInCursor {
		return s.conn.Send(s.ctx, b.frames...)
	}

	// The cursorWriter is under a wrapper, which may change or drop frames and so
	// must see them. Only the Cursor event goes past it, to carry the batch's cursor.
	last := len(b.frames) - 1
	if last > 0 {
		if err := s.conn.Send(s.ctx, b.frames[:last]...); err != nil {
			return err
		}
	}
	cursorOnly := batch{frames: b.frames[last:], after: b.after, kind: batchInPlace}
	return sendWithCursors(s.ctx, s.cursors, cursorOnly)
}

// sendWithCursors sends each frame of a batch with the client's place after it.
func sendWithCursors(ctx context.Context, conn cursorWriter, b batch) error {
	return conn.SendWithCursors(ctx, b.frames, func(i int) string {
		return b.cursorAfter(i).String()
	})
}

// refuse tells the client why it is being disconnected.
func (s *subscriber) refuse(code Code, msg string) {
	frames := []Frame{errorFrame(code, msg)}
	s.control.number(frames)

	s.writeWatchdog.Start()
	err := guard.Call("Conn.Send", func() error {
		return s.conn.Send(s.ctx, frames...)
	})
	s.writeWatchdog.Stop()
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
	if s.readWatchdog != nil {
		s.readWatchdog.SetTimeout(0) // a client that only answers pings gets no more of them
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
	s.writeWatchdog.Release()
	if s.input != nil {
		<-s.input.Done()
	}
	_ = closeSoon(s.conn)
}
