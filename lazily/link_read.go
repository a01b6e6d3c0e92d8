package lazily

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/graceful"
)

// recv returns the next message, and skips the kinds that are not supported. If due is true,
// silence is a fault. No list in the message may have more than maxItems.
func (l *link) recv(due bool, maxItems int) (Message, error) {
	for {
		frame, err := l.readMessage(due)
		if err != nil {
			return Message{}, err
		}
		if l.intercept != nil {
			handled, err := l.intercept(frame)
			if err != nil {
				return Message{}, err
			}
			if handled {
				continue
			}
		}

		m, err := l.opts.Codec.decode(frame, maxItems)
		if !errors.Is(err, ErrUnsupportedKind) {
			return m, err
		}
	}
}

// readMessage returns the bytes of the next message, which last until the next call. Of one
// that is longer than its allowance, it returns one byte more than that and sets l.trimmed.
func (l *link) readMessage(due bool) ([]byte, error) {
	if due && !l.in.hasBuffered() {
		l.idleSince = time.Now()
	}
	l.allowed.Store(0)
	offset := l.in.offset()
	message, err := l.readFrame(due)
	if err != nil {
		return nil, err
	}

	allowed := l.currentAllowance()
	if l.hasParts() && isPart(message) {
		message, err = l.joinParts(message, offset, allowed+1)
	}
	l.trimmed = len(message) > allowed
	return message[:min(len(message), allowed+1)], err
}

// trimMessages has the link keep only the start of a message that is longer than allowance
// says, and drop the rest as it arrives. It is called after the handshake, and before the next read.
func (l *link) trimMessages(allowance func() int) {
	l.allowance = allowance
	keep := func() int { return markLen + l.currentAllowance() + 1 }
	l.in.keep = keep
	if transport, ok := graceful.Find[frameTrimmer](l.conn); ok {
		transport.TrimFrames(keep)
	}
}

// currentAllowance returns the allowance of the message that has begun to arrive.
// It asks once for each message, so that all who handle the message agree.
func (l *link) currentAllowance() int {
	if l.allowance == nil {
		return framing.MaxLen
	}
	allowed := int(l.allowed.Load())
	if allowed == 0 {
		allowed = l.allowance()
		l.allowed.Store(int64(allowed))
	}
	return allowed
}

// readFrame returns the payload of the next frame, which lasts until the next call.
// If due is true, silence is a fault even before that frame has begun.
func (l *link) readFrame(due bool) ([]byte, error) {
	if due || l.opts.Heartbeat || l.in.hasBuffered() {
		l.readWatchdog.Start()
	}
	defer l.readWatchdog.Stop()

	frame, err := l.in.readFrame()
	return frame, l.explain(err)
}

// Read is the source of l.in. It starts the watchdog with a frame's first bytes, and
// starts it afresh whenever more come.
func (l *link) Read(p []byte) (int, error) {
	for {
		n, err := l.conn.Read(p)
		if err != nil {
			return n, err
		}
		if l.ctx.Err() != nil {
			return 0, context.Cause(l.ctx) // The connection may still be saying goodbye.
		}
		l.readWatchdog.Start()
		l.traffic.Heard()
		l.reads.Add(1)
		if !l.idleSince.IsZero() {
			l.idle += time.Since(l.idleSince)
			l.idleSince = time.Time{}
		}

		// A transport of whole messages reports progress inside one with a read of no bytes.
		if n > 0 {
			return n, nil
		}
	}
}

// readEnded is for the reader to say why it has stopped. Any end but io.EOF fails
// the link, unless a drain is under way, which needs the connection to see what was lost.
func (l *link) readEnded(err error) {
	l.endInput(err)
	if err != io.EOF && !l.draining.Load() {
		l.fail(err)
	}
}
