package gs1

import (
	"context"
	"errors"
	"io"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/guard"
)

// runReader is the goroutine that reads the connection. See [Session.start].
func (s *Session) runReader(afterFrame func() error, ended func(error)) {
	defer close(s.readerDone)

	// The end is deferred, so that it also follows a runtime.Goexit in the Conn.
	var err error
	defer func() {
		s.stopReading(err)
		ended(err)
	}()
	guard.Run("Conn.Recv", func() {
		err = s.readLoop(afterFrame)
	}, func(crash *guard.PanicError) {
		err = crash
	})
}

// readLoop handles one frame after another, and returns why that ended.
func (s *Session) readLoop(afterFrame func() error) error {
	if !s.traits.CanRecv {
		return errCannotRecv
	}
	defer s.readWatchdog.Release()

	cursors, hasCursors := find[cursorReader](s.conn)
	for {
		f, err := s.readFrame()
		if fault, corrupt := asCRCError(err); corrupt {
			s.in.putCorrupt(fault, s.requestDoc)
			if s.in.followsFeed() {
				return err // a follower reconnects, and gets the frame again
			}
			continue
		}
		if err != nil {
			return s.readError(err)
		}

		var cursor string
		if hasCursors {
			cursor = cursors.Cursor()
		}
		s.handle(&f, cursor)
		if isGoodbye(&f) {
			return s.readError(errPeerLeft)
		}
		if afterFrame != nil {
			if err := afterFrame(); err != nil {
				return s.readError(err)
			}
		}
	}
}

// readError returns why the reading was cancelled if it was, and otherwise err. An
// err that wraps that cause is kept, since it may say how long to wait before a new attempt.
func (s *Session) readError(err error) error {
	if cause := context.Cause(s.readCtx); cause != nil && !errors.Is(err, cause) {
		return cause
	}
	return err
}

// readFrame waits until the inbox has room, and then for the next frame.
func (s *Session) readFrame() (Frame, error) {
	// The watchdog does not run yet: the peer is not silent while it is we who are not reading.
	if err := s.in.waitForRoom(s.readCtx); err != nil {
		return Frame{}, err
	}
	if err := context.Cause(s.readCtx); err != nil {
		return Frame{}, err
	}

	if s.traits.KeepAlive {
		s.readWatchdog.Start()
	}
	f, err := s.conn.Recv(s.readCtx)
	s.readWatchdog.Stop()
	s.traffic.Heard()
	return f, err
}

// handle gives a frame to the inbox and, if it asks or answers something, to the outbox.
func (s *Session) handle(f *Frame, cursor string) {
	c := parseControl(f)
	s.in.put(f, c, cursor, s.requestDoc)

	isAnswer := f.Kind == KindAck || f.Kind == KindPong
	isRequest := f.Kind == KindPing || c.Type == typeResync
	if !isAnswer && !isRequest {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.out.observe(f)
	if isRequest && s.sendErr == nil {
		s.out.answer(f, c)
		s.work.Broadcast()
	}
}

// requestDoc asks the peer for a SID's doc.
func (s *Session) requestDoc(request control) {
	s.whileSending(func() { s.out.request(request) })
}

// stopReading acts on the end of the input.
func (s *Session) stopReading(err error) {
	s.mu.Lock()
	s.recvErr = framing.NoEOF(err)
	draining := s.draining
	s.mu.Unlock()

	s.endInput(endOfInput(err))
	if draining && err != errPeerLeft {
		return // the drain needs the connection, to see what was lost
	}
	if err == io.EOF || err == errCannotRecv {
		return // the other direction may go on
	}

	if fault, malformed := errors.AsType[*FrameError](err); malformed {
		// The connection itself is sound, so the peer is told what was wrong.
		s.whileSending(func() {
			s.out.push(errorFrame(fault.Code, fault.Reason))
			s.stopSendingLocked(err)
		})
		return
	}
	_ = s.disconnect(err) // err says more than a failure to close
}
