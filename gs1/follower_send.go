package gs1

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/printable"
)

// Send gives the feed's application an event about a SID, such as a cancel or an approval.
// It returns nil once [Options.OnFrame] has taken that, and an error that matches
// [ErrRefused] if it was refused. After any other error, it may have been taken.
//
// Each call makes a connection or a request of its own, so it does not wait behind
// frames that have yet to be received. It is never repeated, and fails if the
// feed is silent for [Options.Timeout].
func (f *Follower) Send(ctx context.Context, sid uint64, e Event) error {
	frame, err := eventFrame(e)
	if err != nil {
		return err
	}
	frame.SID = sid
	if !isForApplication(&frame, parseControl(&frame)) {
		return ErrInvalid.errorf("sid %d: the event is the protocol's own", sid)
	}
	if len(frame.Payload) > maxClientPayload {
		return ErrPayloadTooLarge.errorf("sid %d: the event has %d bytes, and a feed takes %d", sid, len(frame.Payload), maxClientPayload)
	}
	select {
	case <-f.done:
		return fmt.Errorf("gs1: the follower has ended: %w", net.ErrClosed)
	default:
	}

	if f.poster != nil {
		return f.poster.Post(ctx, frame)
	}
	conn, err := f.dialFrom(ctx, Resume{})
	if err != nil {
		return err
	}
	defer func() { _ = closeSoon(conn) }() // the answer has come, or is no longer wanted
	return guard.Call("a Conn", func() error { return f.post(ctx, conn, frame) })
}

// post sends a frame on a new connection, and waits for the answer.
func (f *Follower) post(ctx context.Context, conn Conn, frame Frame) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(f.opts.patience(), func() { cancel(f.opts.silence("answered")) })
	defer silence.Stop()

	// A feed answers in order, so a pong that comes first shows that the frame was passed over.
	ping := Frame{SID: ControlSID, Seq: 1, Kind: KindPing}
	if err := conn.Send(ctx, control{Type: typePost}.frame(), frame, ping); err != nil {
		return err
	}

	for {
		answer, err := conn.Recv(ctx)
		switch {
		case err != nil:
			return framing.NoEOF(err)
		case answer.Kind == KindAck && answer.SID == frame.SID && answer.Seq == frame.Seq:
			return nil
		case answer.Kind == KindErr && answer.SID == ControlSID:
			return refusalIn(&answer)
		case answer.Kind == KindPong && answer.SID == ControlSID:
			return errNoOnFrame
		case answer.SID != ControlSID:
			// On a long link, the feed serves the connection as new until the Post comes, and the answer is behind that.
			silence.Reset(f.opts.patience())
		}
	}
}

// refusalIn returns the error that a feed has answered a frame with.
func refusalIn(answer *Frame) error {
	event := errorEventIn(answer)
	return event.Code.errorf("the feed answers: %s", printable.String(event.Msg))
}
