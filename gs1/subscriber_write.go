package gs1

import (
	"context"

	"github.com/triwire/triwire/internal/graceful"
)

// sendInPlace sends a frame that leaves the client's place as it is.
func (s *subscriber) sendInPlace(f Frame) error {
	s.batch.addInPlace(f)
	return s.write(false)
}

// sendBatch sends the batch and, if the client could send it back, the cursor after it.
func (s *subscriber) sendBatch() error {
	s.toldPlace = s.batch.after
	_, cursorWithEachFrame := s.conn.(cursorWriter)
	withCursor := s.traits.CanRecv || (s.cursors != nil && !cursorWithEachFrame)
	return s.write(withCursor)
}

// write writes and empties the batch, with a Cursor event at its end if withCursor is set.
func (s *subscriber) write(withCursor bool) error {
	b := &s.batch
	defer b.clear()
	if withCursor {
		b.addInPlace(cursorFrame(b.after))
	}
	s.control.number(b.frames)

	size := wireSize(b.frames)
	s.traffic.Sent(size)
	s.writeWatchdog.Start()
	err := s.transmit(b, withCursor)
	s.writeWatchdog.Stop()
	s.brokeOff = err != nil && size > graceful.SmallBacklog && s.caller.Err() == nil
	return err
}

// transmit hands a batch to the connection. If endsInCursor is set, its last frame is a Cursor event.
func (s *subscriber) transmit(b *batch, endsInCursor bool) error {
	if conn, ok := s.conn.(cursorWriter); ok {
		return sendWithCursors(s.ctx, conn, b.frames, b.cursors)
	}
	if s.cursors == nil || !endsInCursor {
		return s.conn.Send(s.ctx, b.frames...)
	}

	// The cursorWriter is under a wrapper, which may change or drop frames and so
	// must see them. Only the Cursor event goes past it, to carry the batch's cursor.
	last := len(b.frames) - 1
	if last > 0 {
		if err := s.conn.Send(s.ctx, b.frames[:last]...); err != nil {
			return err
		}
	}
	return sendWithCursors(s.ctx, s.cursors, b.frames[last:], b.cursors[last:])
}

// sendWithCursors sends each frame with the client's place after it.
func sendWithCursors(ctx context.Context, conn cursorWriter, frames []Frame, cursors []cursor) error {
	return conn.SendWithCursors(ctx, frames, func(i int) string {
		return cursors[i].String()
	})
}
