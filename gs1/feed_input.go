package gs1

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/internal/guard"
)

// errNoOnFrame refuses the frames of clients where the application takes none.
var errNoOnFrame = ErrRefused.errorf("the feed takes no frames from its clients")

// isForApplication reports whether a client's frame is more than the protocol's own. c is the control event in it, if any.
func isForApplication(f *Frame, c control) bool {
	return f.SID != ControlSID && f.Kind != KindAck && !isKeepAlive(f) && c.Type == ""
}

// take gives the application a frame from a client of a view, or of the whole feed
// if view is nil. The text of its error is fit to be sent to that client.
func (f *Feed) take(ctx context.Context, view *View, frame *Frame) *codedError {
	if f.opts.OnFrame == nil {
		return errNoOnFrame
	}
	var from string
	if view != nil {
		if !view.has(frame.SID) {
			return ErrRefused.errorf("sid %d is not among those of this client", frame.SID)
		}
		from = view.name
	}

	err := guard.Isolate("Options.OnFrame", func() error {
		return f.opts.OnFrame(ctx, from, frame.Clone())
	})
	if err == nil {
		return nil
	}
	refusal := &codedError{code: ErrRefused, cause: err}
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		f.opts.Logger.Error("gs1: cannot take a client's frame", "sid", frame.SID, "error", crash)
		refusal.text = crash.Redacted()
	} else {
		refusal.text = err.Error()
	}
	return refusal
}

// answerTo returns what a client is told of its frame: an ack, or why that was refused.
func answerTo(f *Frame, refusal *codedError) Frame {
	if refusal == nil {
		return Frame{SID: f.SID, Seq: f.Seq, Kind: KindAck}
	}
	const maxText = maxControlPayload / 8 // a character may take six bytes in GLYPH
	text := refusal.text[:min(len(refusal.text), maxText)]
	return errorEventFrame(ErrorEvent{Code: refusal.code, Msg: text, SID: &f.SID, Seq: &f.Seq})
}

// takeAll gives the application the frames of a Conn that only receives, up to the first that is refused.
func (f *Feed) takeAll(ctx context.Context, view *View, conn Conn) error {
	if f.opts.OnFrame == nil {
		return errNoOnFrame
	}
	if f.closing.Err() != nil {
		return errFeedClosed
	}

	for {
		frame, err := conn.Recv(ctx)
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return err
		}
		if f.closing.Err() != nil {
			return errFeedClosed // only once there is a frame that this leaves untaken
		}

		if !isForApplication(&frame, parseControl(&frame)) {
			return fmt.Errorf("gs1: a %v on sid %d is not for the application: %w", frame.Kind, frame.SID, ErrInvalid)
		}
		if refusal := f.take(ctx, view, &frame); refusal != nil {
			return refusal
		}
	}
}
