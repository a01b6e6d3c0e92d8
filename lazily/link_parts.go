package lazily

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/graceful"
)

// Two ends that both offer featureParts may send a message in parts. Each part is a frame that
// has one of these marks, and then the next bytes of the message, of which there is at least one.
// No other frame comes between the parts. No message of any codec starts with either mark.
const (
	markMoreParts = 0xfd
	markLastPart  = 0xfe
	markLen       = 1
)

const (
	// partBytes is the largest part that is sent. With its length it fills a pooled buffer.
	partBytes = 64<<10 - framing.PrefixLen

	// minPartBytes is the smallest limit on a frame with which parts are used. A peer with
	// a lower one could have a Server spend a write on every few bytes.
	minPartBytes = 256

	// portableBytes is the largest frame that every transport of this module can send.
	portableBytes = 256 << 10
)

// useParts lets messages go in parts, up to these sizes. The limits of a frame have to be set first.
func (l *link) useParts(incoming, outgoing frameLimit) {
	// A wrapper may hide a transport of whole messages, which then has not learned the limit.
	// One at the far end reads no more than the default, and one at this end may send less still.
	l.splitAbove = min(l.sendLimit.bytes, defaultMaxFrame)
	_, knowsLimit := graceful.Find[frameLimiter](l.conn)
	_, isStream := graceful.Find[net.Conn](l.conn)
	if !knowsLimit && !isStream {
		l.splitAbove = min(l.splitAbove, portableBytes)
	}

	l.sendLimit = outgoing
	l.in.joinedLimit = incoming
}

// hasParts reports whether the two ends have agreed on parts.
func (l *link) hasParts() bool { return l.splitAbove > 0 }

// mayNeedSplitting reports whether one of these frames could be too large to go as it is.
func (l *link) mayNeedSplitting(frames []byte) bool {
	return l.hasParts() && len(frames)-framing.PrefixLen > l.splitAbove
}

// writeSplitLocked writes frames, with each that is too large in parts. The others keep sharing a write.
func (l *link) writeSplitLocked(frames []byte) error {
	for next := 0; next < len(frames); {
		start := next + framing.PrefixLen
		end := start + int(binary.LittleEndian.Uint32(frames[next:]))
		if end-start <= l.splitAbove {
			next = end
			continue
		}

		if _, err := l.writeLocked(frames[:next]); err != nil {
			return err
		}
		if err := l.writePartsLocked(frames[start:end]); err != nil {
			return err
		}
		frames = frames[end:]
		next = 0
	}

	_, err := l.writeLocked(frames)
	return err
}

// writePartsLocked writes one message in parts. Small parts share a write.
func (l *link) writePartsLocked(message []byte) error {
	const bufferBytes = framing.PrefixLen + partBytes
	out := bufpool.Get(bufferBytes)
	defer out.Release()

	partSize := min(l.splitAbove, partBytes)
	for len(message) > 0 {
		if l.ctx.Err() != nil {
			return context.Cause(l.ctx)
		}

		out.B = out.B[:0]
		for len(message) > 0 && len(out.B)+framing.PrefixLen+partSize <= bufferBytes {
			out.B, message = appendPart(out.B, message, partSize)
		}
		if _, err := l.writeLocked(out.B); err != nil {
			l.brokeOff.Store(true)
			return err
		}
	}
	return nil
}

// appendPart appends a frame of at most size bytes with the start of message, and returns what is left of that.
func appendPart(b, message []byte, size int) (frames, rest []byte) {
	n := min(len(message), size-markLen)
	mark := byte(markMoreParts)
	if n == len(message) {
		mark = markLastPart
	}

	b = binary.LittleEndian.AppendUint32(b, uint32(markLen+n))
	b = append(b, mark)
	return append(b, message[:n]...), message[n:]
}

// isPart reports whether a frame, which is never empty, has the mark of a part.
func isPart(frame []byte) bool {
	return frame[0] == markMoreParts || frame[0] == markLastPart
}

// joinParts reads the rest of the message whose first part is at offset in the stream.
// It returns no more than the first keep bytes of that message.
func (l *link) joinParts(part []byte, offset int64, keep int) ([]byte, error) {
	var message chunkedBuffer
	defer message.release()

	limit := l.in.joinedLimit
	for size := 0; ; {
		if !isPart(part) || len(part) == markLen {
			return nil, &FrameError{Offset: offset, Reason: "its next part is malformed", class: ErrInvalid}
		}
		data := part[markLen:]
		size += len(data)
		if size > limit.bytes {
			return nil, limit.frameError(offset, int64(size))
		}
		message.write(data[:min(len(data), keep-message.size)])
		if part[0] == markLastPart {
			return message.join(), nil
		}

		var err error
		part, err = l.readFrame(true)
		if err == io.EOF {
			return nil, &FrameError{Offset: offset, Reason: "the stream ends between its parts", class: io.ErrUnexpectedEOF}
		}
		if err != nil {
			return nil, err
		}
	}
}

// These bound the size of a chunkedBuffer's next chunk, which is otherwise that of all before it.
const (
	minChunkBytes = 4 << 10
	maxChunkBytes = 1 << 20
)

// A chunkedBuffer collects bytes whose number is not known. It grows with what is
// written to it, and unlike a slice it does not copy all of that each time.
type chunkedBuffer struct {
	chunks []*bufpool.Buffer
	size   int
	room   int // The last chunk has room for this many bytes.
}

func (b *chunkedBuffer) write(p []byte) {
	for len(p) > 0 {
		if b.room == 0 {
			chunk := bufpool.Get(min(max(b.size, minChunkBytes), maxChunkBytes))
			b.chunks = append(b.chunks, chunk)
			b.room = cap(chunk.B)
		}

		last := b.chunks[len(b.chunks)-1]
		n := min(len(p), b.room)
		last.B = append(last.B, p[:n]...)
		b.room -= n
		b.size += n
		p = p[n:]
	}
}

// join returns a copy of all that was written.
func (b *chunkedBuffer) join() []byte {
	pieces := make([][]byte, len(b.chunks))
	for i, chunk := range b.chunks {
		pieces[i] = chunk.B
	}
	return bytes.Join(pieces, nil)
}

// release gives the chunks back to their pool.
func (b *chunkedBuffer) release() {
	for _, chunk := range b.chunks {
		chunk.Release()
	}
}
