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
)

// A subscriber is a feed's side of one connection. All that it holds is a place
// in the log and one batch, however far the client is behind.
type subscriber struct {
	feed    *Feed
	view    *View // nil if the client may see every SID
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
	reader        *logReader
	batch         batch  // is empty between writes, and has the client's place
	toldPlace     cursor // the last that a batch has brought the client
	onlyPosts     bool   // the client sends frames, and follows nothing
	assumedNew    bool   // the client is served as new because no Resume came in time
	pings         *time.Ticker
	probeInterval time.Duration // between pings once the client has stopped sending, or 0
	control       controlCounter
	brokeOff      bool // the connection failed in the middle of a transfer
}

// newSubscriber starts reading conn. The caller must close the subscriber.
func newSubscriber(ctx context.Context, f *Feed, conn Conn, who client) *subscriber {
	timeout := f.opts.Timeout
	if who.isLocal {
		timeout = noTimeout
	}

	s := &subscriber{
		feed:     f,
		conn:     conn,
		traits:   conn.Traits(),
		caller:   ctx,
		pings:    time.NewTicker(f.opts.pingInterval()),
		draining: make(chan struct{}),
		view:     who.view,
		reader:   newLogReader(f, who.view),
	}
	s.cursors, _ = find[cursorWriter](conn)
	ctx, s.cancel = context.WithCancelCause(ctx)
	s.ctx, s.writeWatchdog = stall.WatchWrites(ctx, transportOf(conn), timeout, f.opts.silence("read"))
	// A feed that drops nobody must still be able to close.
	s.unwatch = context.AfterFunc(f.closing, func() {
		s.writeWatchdog.SetTimeout(f.opts.patience())
	})

	if !s.traits.KeepAlive {
		s.pings.Stop()
	}
	if s.traits.CanRecv {
		s.startListening(timeout)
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
			s.reader.wantDoc(sid)
		}
		asker, ok := s.cursors.(caughtUpAsker)
		wantsCaughtUp := ok && asker.WantsCaughtUp()
		if !wantsCaughtUp {
			s.reader.renewDocs(from.Resync)
		}
		return s.resume(from.Cursor, wantsCaughtUp)
	}
	if s.requests == nil {
		return s.resume("", false) // the client has no way to ask
	}

	var first request // stays zero, and so needs no answer, if none comes in time
	select {
	case first = <-s.requests:
	case <-time.After(resumeWait):
	}
	switch c := first.control; c.Type {
	case typeResume:
		return s.resume(c.cursor(), c.CaughtUp)
	case typePost:
		return s.answer(first)
	}

	s.assumedNew = true
	if err := s.announceAndResume(typeJoined, control{}); err != nil {
		return err
	}
	return s.answer(first)
}

// announceAndResume sends an event of the given type, which says why the client's place changes, and obeys a Resume.
func (s *subscriber) announceAndResume(eventType string, resume control) error {
	event := control{Type: eventType}
	if err := s.sendInPlace(event.frame()); err != nil {
		return err
	}
	return s.resume(resume.cursor(), resume.CaughtUp)
}

// resume moves the client to the cursor from, or as near as the log allows. It always
// sends a cursor, so that a client which is cut off at once is not taken for new again.
func (s *subscriber) resume(from string, tellCaughtUp bool) error {
	if err := s.feed.catchUpWithClient(s.ctx, from); err != nil {
		return err // the client tries again, perhaps elsewhere
	}
	s.reader.seek(&s.batch, from, tellCaughtUp)
	return s.sendBatch()
}

// errAllWritten means that every frame of a closed feed has been written.
var errAllWritten = errors.New("all written")

// step sends what the feed has for the client, and then handles one event.
func (s *subscriber) step() error {
	more, err := s.sendNext()
	if err != nil {
		return err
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

// sendNext sends the client's next batch, if there is one. more is closed once there may be another.
func (s *subscriber) sendNext() (more <-chan struct{}, err error) {
	if s.onlyPosts {
		if s.feed.closing.Err() != nil {
			return nil, errAllWritten
		}
		return s.feed.closing.Done(), nil
	}

	docs, more := s.reader.next(&s.batch)
	if more == nil {
		return nil, errAllWritten
	}
	if len(s.batch.frames) == 0 {
		s.batch.clear() // it may have passed over erased frames
	} else if err := s.sendBatch(); err != nil {
		return nil, err
	}

	if len(docs) == 0 {
		return more, nil
	}
	s.batch.addInPlace(docs...)
	return more, s.sendBatch()
}

// answer acts on a request of the client.
func (s *subscriber) answer(r request) error {
	c := r.control
	isLateResume := c.Type == typeResume && s.assumedNew
	switch {
	case r.err == io.EOF:
		// The client may have shut only its sending side. If it has gone, one ping draws a
		// reset, and a later one finds that. It may read the first on its way out.
		return s.probe(probeWait)
	case r.reply != nil:
		return s.sendInPlace(*r.reply)
	case c.Type == typeResync:
		s.reader.wantDoc(*c.SID)
	case c.Type == typePost:
		s.onlyPosts = true
	case isLateResume && c.cursor() != "":
		s.assumedNew = false
		return s.announceAndResume(typeResumed, c)
	case isLateResume && c.CaughtUp:
		s.reader.tellCaughtUp()
	}
	return r.err
}

// probe pings a client that has stopped sending, and does so again after interval.
func (s *subscriber) probe(interval time.Duration) error {
	s.probeInterval = interval
	s.pings.Reset(interval)
	return s.ping()
}

func (s *subscriber) ping() error {
	s.batch.addInPlace(Frame{SID: ControlSID, Kind: KindPing})
	if !s.onlyPosts {
		s.reader.passOverOthers(&s.batch)
	}
	if s.batch.after != s.toldPlace {
		return s.sendBatch()
	}
	return s.write(false)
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
	s.reader.close()
	_ = closeSoon(s.conn)
}
