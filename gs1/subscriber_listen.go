package gs1

import (
	"context"
	"errors"
	"io"

	"github.com/triwire/triwire/internal/stall"
)

// heard is a frame from the client that needs an answer, or the end of its frames.
type heard struct {
	pong    *Frame
	control control
	err     error
}

// startListening starts the goroutine that reads the client.
func (s *subscriber) startListening() {
	ctx, silence := stall.Watch(s.ctx, s.feed.opts.Timeout, s.feed.opts.silence("sent"))
	input, endInput := context.WithCancelCause(context.Background())
	to := make(chan heard)
	s.silence = silence
	s.input = input
	s.heard = to
	go func() {
		err := s.listen(ctx, to)
		silence.Release()
		close(to)
		endInput(endOfInput(err))
	}()
}

// listen reads what the client sends, and returns why that ended. A client may send
// nothing at all, and need not know pings, so silence counts only once it has shown that it does.
func (s *subscriber) listen(ctx context.Context, to chan<- heard) error {
	for pinging := false; ctx.Err() == nil; {
		if pinging {
			s.silence.Start()
		}
		f, err := s.conn.Recv(ctx)
		s.silence.Stop()
		s.traffic.Heard()
		h := heard{control: parseControl(&f), err: err}
		pinging = pinging || f.Kind == KindPing || f.Kind == KindPong
		switch {
		case errors.Is(err, ErrCRC):
			continue
		case err != nil && err != io.EOF && !errors.As(err, new(*FrameError)):
			s.cancel(err)
			return err
		case f.SID == ControlSID && f.Final:
			s.cancel(errPeerLeft)
			return errPeerLeft
		case f.Kind == KindPing:
			h.pong = new(pongFor(&f))
			h.pong.SID = ControlSID // the numbers of any other SID are shared by all clients
		case err == nil && h.control.Type == "":
			continue
		}
		select {
		case to <- h:
		case <-s.draining:
		case <-ctx.Done():
		}
		if err != nil {
			return err
		}
	}
	s.cancel(context.Cause(ctx))
	return context.Cause(ctx)
}
