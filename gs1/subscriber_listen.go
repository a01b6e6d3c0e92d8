package gs1

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/stall"
)

// A request is a frame from a client that needs an answer, or the end of its frames.
type request struct {
	reply   *Frame // a pong, or what became of a frame for the application
	control control
	err     error // io.EOF or a *FrameError
}

// startListening starts the goroutine that reads the client, which may be silent for timeout.
func (s *subscriber) startListening(timeout time.Duration) {
	ctx, watchdog := stall.Watch(s.ctx, timeout, s.feed.opts.silence("sent"))
	input, endInput := context.WithCancelCause(context.Background())
	requests := make(chan request)
	s.readWatchdog = watchdog
	s.input = input
	s.requests = requests

	go func() {
		// The end is deferred, so that it also follows a runtime.Goexit in the Conn.
		var err error
		defer func() {
			watchdog.Release()
			close(requests)
			endInput(endOfInput(err))
		}()
		guard.Run("Conn.Recv", func() {
			err = s.listen(ctx, requests)
		}, func(crash *guard.PanicError) {
			err = crash
			s.cancel(crash)
		})
	}()
}

// listen passes the client's requests on, and returns why its frames ended. Unless the
// connection can still be written to, it also cancels the subscriber.
func (s *subscriber) listen(ctx context.Context, requests chan<- request) error {
	// A client may send nothing at all, and need not know pings. So its silence
	// counts only once it has shown that it does.
	knowsPings := false
	for ctx.Err() == nil {
		if knowsPings {
			s.readWatchdog.Start()
		}
		f, err := s.conn.Recv(ctx)
		s.readWatchdog.Stop()
		s.traffic.Heard()

		switch {
		case errors.Is(err, ErrCRC):
			continue
		case err == io.EOF || isFrameError(err):
			s.passOn(ctx, requests, request{err: err})
			return err
		case err != nil:
			s.cancel(err)
			return err
		case isGoodbye(&f):
			s.cancel(errPeerLeft)
			return errPeerLeft
		}

		if f.Kind == KindPing || f.Kind == KindPong {
			knowsPings = true
		}
		if r, ok := s.requestIn(ctx, &f); ok {
			s.passOn(ctx, requests, r)
		}
	}

	cause := context.Cause(ctx)
	s.cancel(cause)
	return cause
}

// passOn gives a request to the writing goroutine, unless that answers no more.
func (s *subscriber) passOn(ctx context.Context, requests chan<- request, r request) {
	select {
	case requests <- r:
	case <-s.draining:
	case <-ctx.Done():
	}
}

// requestIn returns what a client's frame asks for, if anything. It gives the application a frame that is for that.
func (s *subscriber) requestIn(ctx context.Context, f *Frame) (request, bool) {
	if f.Kind == KindPing {
		pong := pongFor(f)
		pong.SID = ControlSID // the seqs of any other SID are shared by all clients
		return request{reply: &pong}, true
	}

	c := parseControl(f)
	if isForApplication(f, c) {
		refusal := s.feed.take(ctx, s.view, f)
		return request{reply: new(answerTo(f, refusal))}, true
	}
	return request{control: c}, c.Type != ""
}
