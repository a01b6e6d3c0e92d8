package gs1

import (
	"context"
	"errors"
	"net"

	"github.com/triwire/triwire/internal/graceful"
)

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

// shutDown does the work of Close, and leaves the result in s.closeErr.
func (s *Session) shutDown() {
	s.in.close()
	s.readWatchdog.SetTimeout(0) // from here on the peer is judged by what it takes

	s.writeWatchdog.Start()
	s.stopSending(net.ErrClosed)
	<-s.writerDone
	s.writeWatchdog.Stop()

	if s.closeErr == nil && s.writeCtx.Err() == nil {
		s.closeErr = s.drain()
	}

	// A file may say only on closing that it was not written. So may a Conn that drains by itself.
	err := s.abort(net.ErrClosed)
	mayMeanLoss := !s.traits.CanRecv || errors.Is(err, ErrSilent)
	if s.closeErr == nil && mayMeanLoss {
		s.closeErr = err
	}
}

// drain waits until the peer has all that was written. A failure is an error
// only if the peer has yet to acknowledge a Stream's frame.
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
func (s *Session) stopSending(cause error) {
	s.whileSending(func() { s.stopSendingLocked(cause) })
}

// stopSendingLocked also fails the senders that wait, each of which wakes the next.
func (s *Session) stopSendingLocked(cause error) {
	s.sendErr = cause
	s.senders.wakeFirst()
}

// disconnect ends the connection at once, and returns the error of closing it.
func (s *Session) disconnect(cause error) error {
	s.stopSending(cause)
	s.cancel(cause)
	return closeSoon(s.conn)
}

// abort disconnects, and waits for both goroutines.
func (s *Session) abort(cause error) error {
	err := s.disconnect(cause)
	<-s.writerDone
	<-s.readerDone
	return err
}
