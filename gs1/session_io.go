package gs1

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/graceful"
)

// start runs the session's two goroutines. check, if set, is called after each
// frame, and may end the reading. ended is told why the reading ended.
func (s *Session) start(check func() error, ended func(error)) {
	if s.traits.CanSend {
		go s.runWriter()
	} else {
		s.sendErr = errCannotSend
		close(s.writerDone)
	}
	go func() {
		defer close(s.readerDone)
		err := errCannotRecv
		if s.traits.CanRecv {
			err = s.read(check)
		}
		s.stopReading(err)
		ended(err)
	}()
}

// A cursorReader is a transport that brings a cursor with each frame, as SSE does.
type cursorReader interface {
	// Cursor covers the frame that was received last.
	Cursor() string
}

func (s *Session) read(check func() error) error {
	ctx := s.readCtx
	defer s.reading.Release()
	for {
		// The peer is not silent while it is we who are not reading.
		if err := cmp.Or(s.in.waitForRoom(ctx), context.Cause(ctx)); err != nil {
			return err
		}
		if s.traits.KeepAlive {
			s.reading.Start()
		}
		f, err := s.conn.Recv(ctx)
		s.reading.Stop()
		s.traffic.Heard()
		if fault, ok := errors.AsType[*FrameError](err); ok && fault.Code == ErrCRC {
			if s.in.putCorrupt(fault, s.ask); s.in.bookmark != nil {
				return err // a follower reconnects, and gets the frame again
			}
			continue
		}
		if err == nil {
			err = s.handle(&f)
		}
		if err == nil && check != nil {
			err = check()
		}
		if err != nil {
			return cmp.Or(context.Cause(ctx), err)
		}
	}
}

func (s *Session) handle(f *Frame) error {
	c, cursor := parseControl(f), ""
	if conn, ok := s.conn.(cursorReader); ok {
		cursor = conn.Cursor()
	}
	s.in.put(f, c, cursor, s.ask)
	if f.Kind == KindAck || f.Kind == KindPing || f.Kind == KindPong || c.Type == typeResync {
		s.mu.Lock()
		if s.out.observe(f); s.sendErr == nil {
			s.out.answer(f, c)
		}
		s.changed.notify()
		s.mu.Unlock()
	}
	if f.SID == ControlSID && f.Final {
		return errPeerLeft
	}
	return nil
}

func (s *Session) ask(request control) { s.update(func() { s.out.request(request) }) }

// stopReading acts on the end of the input.
func (s *Session) stopReading(err error) {
	s.mu.Lock()
	s.recvErr = framing.NoEOF(err)
	draining := s.draining
	s.changed.notify()
	s.mu.Unlock()

	s.endInput(endOfInput(err))
	if draining && err != errPeerLeft {
		return // the drain needs the connection, to see what was lost
	}

	fault, malformed := errors.AsType[*FrameError](err)
	switch {
	case err == io.EOF || err == errCannotRecv: // the other direction may go on
	case malformed:
		s.update(func() {
			s.out.push(errorFrame(fault.Code, fault.Reason))
			s.sendErr = err
		})
	default:
		s.stopSending(err)
		s.cancel(err)
		_ = closeSoon(s.conn)
	}
}

func (s *Session) runWriter() {
	defer close(s.writerDone)
	var pings <-chan time.Time
	if s.traits.KeepAlive {
		ticker := time.NewTicker(s.opts.pingInterval())
		defer ticker.Stop()
		pings = ticker.C
	}
	for {
		s.mu.Lock()
		select {
		case <-pings:
			s.out.pingDue = true
		default:
		}
		if s.out.empty() && s.sendErr == nil {
			next := s.changed.next()
			s.mu.Unlock()
			select {
			case <-next:
			case <-pings:
				s.update(func() { s.out.pingDue = true })
			}
			continue
		}
		if last := s.sendErr != nil; !s.flush(last) || last {
			return
		}
	}
}

// hangUpAfterFault ends a socket's output once the peer has been told of its
// malformed frame. After any other last write, Close does so.
func (s *Session) hangUpAfterFault() {
	s.mu.Lock()
	_, malformed := errors.AsType[*FrameError](s.sendErr)
	s.mu.Unlock()
	if !malformed || !isSocket(s.conn) {
		return
	}
	if socket, ok := graceful.Find[graceful.HalfCloser](transportOf(s.conn)); ok {
		_ = socket.CloseWrite() // the peer may have gone already
	}
}

// flush unlocks the session, writes what was queued, and reports whether that worked.
func (s *Session) flush(last bool) bool {
	if last && isSocket(s.conn) {
		// Tells a session at the other end to close at once, and not when its application gets here.
		s.out.push(Frame{SID: ControlSID, Kind: KindPing, Final: true})
	}
	pinging := last || s.out.pingDue
	frames, hasData := s.out.take()
	s.changed.notify()
	s.mu.Unlock()

	if hasData {
		s.dataArrived = false
	} else if pinging && !s.dataArrived {
		// A ping to a peer that has left is lost, which must not pass for lost data.
		backlog, ok := graceful.Unacknowledged(transportOf(s.conn))
		s.dataArrived = ok && backlog == 0
	}

	var err error
	if len(frames) > 0 {
		s.traffic.Sent(wireSize(frames))
		err = s.conn.Send(s.writeCtx, frames...)
	}
	if err == nil {
		if last {
			s.hangUpAfterFault()
		}
		return true
	}
	// The reading goes on, since what the peer sent before it left is still good.
	s.stopSending(err)
	s.mu.Lock()
	defer s.mu.Unlock()
	if hasData || s.out.hasData {
		s.closeErr = err
	}
	return false
}
