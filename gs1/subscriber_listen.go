package gs1

import (
	"context"
	"errors"
	"io"

	"github.com/triwire/triwire/internal/stall"
)

type heard struct {
	pong    *Frame
	control control
	err     error
}

// listen reads what the client sends. A client may send nothing at all, and
// need not know pings, so silence counts only once it has shown that it does.
func (s *subscriber) listen(to chan<- heard, cancel context.CancelCauseFunc) {
	defer close(to)
	ctx, watchdog := stall.Watch(s.ctx, s.feed.opts.Timeout, s.feed.opts.silence("sent"))
	defer watchdog.Release()
	for pinging := false; ctx.Err() == nil; {
		if pinging {
			watchdog.Start()
		}
		f, err := s.conn.Recv(ctx)
		watchdog.Stop()
		h := heard{control: parseControl(&f), err: err}
		pinging = pinging || f.Kind == KindPing || f.Kind == KindPong
		switch {
		case errors.Is(err, ErrCRC):
			continue
		case err != nil && err != io.EOF && !errors.As(err, new(*FrameError)):
			cancel(err)
			return
		case f.SID == ControlSID && f.Final:
			cancel(errPeerLeft)
			return
		case f.Kind == KindPing:
			h.pong = new(pongFor(&f))
			h.pong.SID = ControlSID // the numbers of any other SID are shared by all clients
		case err == nil && h.control.Type == "":
			continue
		}
		select {
		case to <- h:
		case <-ctx.Done():
		}
		if err != nil {
			return
		}
	}
	cancel(context.Cause(ctx))
}
