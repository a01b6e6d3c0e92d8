package lazily

import (
	"context"
	"fmt"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/stall"
)

// send encodes and writes one message. The link stays usable if m is invalid or too large.
func (l *link) send(ctx context.Context, m Message) error {
	frame, err := encodeFrame(l.opts.Codec, m)
	if err != nil {
		return err
	}
	return l.sendFrame(ctx, frame)
}

// sendFrame is send for a message that is encoded already.
func (l *link) sendFrame(ctx context.Context, frame []byte) error {
	if err := l.checkSize("message", frame); err != nil {
		return err
	}
	return l.write(ctx, frame)
}

// checkSize returns an error if a frame is too large to send. That error calls the frame what.
func (l *link) checkSize(what string, frame []byte) error {
	size := len(frame) - framing.PrefixLen
	limit := &l.sendLimit
	if size <= limit.bytes {
		return nil
	}
	return fmt.Errorf("%w: the %s has %d bytes, above the limit of %d (%s)",
		limit.exceeded(), what, size, limit.bytes, limit.source)
}

// write sends frames that checkSize has passed, in parts where they have to be, or else a
// length alone. Callers are served first in, first out. If ctx ends part way, so does the link.
func (l *link) write(ctx context.Context, frames []byte) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := l.writeMu.Lock(ctx); err != nil {
		return err
	}
	defer l.writeMu.Unlock()

	if ctx != l.ctx {
		stop := context.AfterFunc(ctx, func() { l.fail(context.Cause(ctx)) })
		defer stop()
	}
	if err := l.flushLocked(); err != nil {
		return err
	}
	if l.mayNeedSplitting(frames) {
		return l.writeSplitLocked(frames)
	}
	_, err := l.writeLocked(frames)
	return err
}

// writeLocked writes to the connection, and waits for as long as bytes move.
func (l *link) writeLocked(b []byte) (int, error) {
	l.writeWatchdog.Start()
	defer l.writeWatchdog.Stop()
	l.traffic.Sent(len(b))

	out := stall.Writer{Ctx: l.ctx, Dst: l.conn}
	n, err := out.Write(b)
	if err != nil && len(b) > graceful.SmallBacklog {
		l.brokeOff.Store(true)
	}
	return n, l.explain(err)
}

// A writeResult says how much of a frame tryWrite wrote.
type writeResult int

const (
	writeRefused  writeResult = iota // The link has not taken the frame, which is left to write.
	writeBegun                       // The link keeps the rest of the frame, and needs a flush.
	writeComplete                    // The socket has the whole frame.
)

// canWriteDirectly reports whether tryWrite may be called.
func (l *link) canWriteDirectly() bool { return l.direct != nil }

// tryWrite writes as much of a frame as the socket takes without waiting. The link keeps the
// rest, which the next flush or write sends first, so the frame must not be modified.
func (l *link) tryWrite(frame []byte) writeResult {
	if l.mayNeedSplitting(frame) {
		return writeRefused
	}
	if !l.tryLockWrite() {
		return writeRefused
	}
	defer l.writeMu.Unlock()
	if l.unsent != nil {
		return writeRefused
	}

	n := l.direct.write(frame)
	l.traffic.Sent(n)
	if n < len(frame) {
		l.unsent = frame[n:]
		return writeBegun
	}
	return writeComplete
}

// tryLockWrite takes the write lock if it is free, and reports whether it did.
func (l *link) tryLockWrite() bool { return l.writeMu.TryLock() }

// flush writes the rest of a frame that tryWrite began, unless a write has done so since.
func (l *link) flush() error {
	if err := l.writeMu.Lock(l.ctx); err != nil {
		return err
	}
	defer l.writeMu.Unlock()
	return l.flushLocked()
}

func (l *link) flushLocked() error {
	if l.unsent == nil {
		return nil
	}
	n, err := l.writeLocked(l.unsent)
	if err != nil {
		l.unsent = l.unsent[n:]
		return err
	}
	l.unsent = nil
	return nil
}
