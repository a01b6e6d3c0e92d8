package gs1

import (
	"time"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/guard"
)

// An outgoing is what a session's writer takes from the outbox for one write.
type outgoing struct {
	frames  []Frame
	hasData bool // a Stream's frame is among them
	hasPing bool // a ping may be among them
	last    bool // nothing more will be written
}

// runWriter is the goroutine that writes the connection.
func (s *Session) runWriter() {
	defer close(s.writerDone)
	guard.Run("Conn.Send", s.writeLoop, func(crash *guard.PanicError) {
		s.writeFailed(crash, true)
	})
}

// writeLoop writes what is queued, until a write fails or nothing more can be sent.
func (s *Session) writeLoop() {
	var pings <-chan time.Time
	if s.traits.KeepAlive {
		ticker := time.NewTicker(s.opts.pingInterval())
		defer ticker.Stop()
		pings = ticker.C
	}

	onSocket := isSocket(s.conn)
	for {
		next := s.takeOutgoing(pings, onSocket)
		if err := s.write(next); err != nil {
			s.writeFailed(err, next.hasData)
			return
		}
		if next.last {
			if onSocket {
				s.hangUpAfterFault()
			}
			return
		}
	}
}

// takeOutgoing waits until there is something to write, or never will be, and empties the outbox.
func (s *Session) takeOutgoing(pings <-chan time.Time, sayGoodbye bool) outgoing {
	s.mu.Lock()
	defer s.mu.Unlock()

	// A writer that is never idle has to ping too.
	select {
	case <-pings:
		s.out.pingDue = true
	default:
	}
	for s.out.empty() && s.sendErr == nil {
		s.waitForWorkLocked(pings)
	}

	last := s.sendErr != nil
	if last && sayGoodbye {
		// The goodbye has a session at the other end close at once, and not only when its application gets here.
		s.out.push(Frame{SID: ControlSID, Kind: KindPing, Final: true})
	}
	next := outgoing{hasPing: last || s.out.pingDue, last: last}
	next.frames, next.hasData = s.out.take()
	s.senders.wakeFirst()
	return next
}

// waitForWorkLocked releases s.mu until the outbox may have changed, or a ping is due.
func (s *Session) waitForWorkLocked(pings <-chan time.Time) {
	work := s.work.Next()
	pingDue := false

	s.mu.Unlock()
	select {
	case <-work:
	case <-pings:
		pingDue = true
	}
	s.mu.Lock()

	if pingDue && s.sendErr == nil {
		s.out.pingDue = true
	}
}

// write sends the frames, and keeps s.dataArrived up to date.
func (s *Session) write(next outgoing) error {
	if next.hasData {
		s.dataArrived = false
	} else if next.hasPing && !s.dataArrived {
		// A ping to a peer that has left is lost, which must not pass for lost data.
		backlog, known := graceful.Unacknowledged(transportOf(s.conn))
		s.dataArrived = known && backlog == 0
	}

	if len(next.frames) == 0 {
		return nil
	}
	s.traffic.Sent(wireSize(next.frames))
	return s.conn.Send(s.writeCtx, next.frames...)
}

// writeFailed stops the sending, and has Close report err if a Stream's frame may be lost.
// The reading goes on, since what the peer sent before it left is still good.
func (s *Session) writeFailed(err error, hadData bool) {
	s.stopSending(err)

	s.mu.Lock()
	defer s.mu.Unlock()
	if hadData || s.out.hasData {
		s.closeErr = err
	}
}

// hangUpAfterFault ends a socket's output once the peer has been told of its
// malformed frame. After any other last write, Close does so.
func (s *Session) hangUpAfterFault() {
	s.mu.Lock()
	cause := s.sendErr
	s.mu.Unlock()
	if !isFrameError(cause) {
		return
	}

	if socket, ok := graceful.Find[graceful.HalfCloser](transportOf(s.conn)); ok {
		_ = socket.CloseWrite() // the peer may have gone already
	}
}
