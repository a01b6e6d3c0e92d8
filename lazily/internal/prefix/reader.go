package prefix

import (
	"encoding/binary"
	"io"
	"slices"
	"sync/atomic"

	"github.com/triwire/triwire/internal/framing"
)

const (
	// minRead and maxRead bound the room that one call of Part is given.
	minRead = 4 << 10
	maxRead = 256 << 10
	// maxKept is the largest buffer that is kept between messages.
	maxKept = 256 << 10
)

// A Reader reads messages, and puts its length in front of each.
type Reader struct {
	// Part reads on in the current message, and reports whether that has ended.
	Part func(p []byte) (n int, end bool, err error)
	// Limit is the largest message. Of a larger one only a length is given, and the stream ends there.
	// It is 0 if a wrapper hides the transport from whoever would set it, and then DefaultLimit applies.
	Limit int

	keep func() int // nil unless TrimFrames was called

	message  []byte        // the current one so far, after room for its length
	dropped  int           // how many of its bytes were trimmed
	ready    []byte        // what Read has yet to return
	ended    bool          // a message was too large
	oversize atomic.Uint32 // how much had come of a message that was above Limit
}

// TrimFrames has each later message cut to the size that keep gives once the message has begun.
// The rest is dropped as it arrives, but counts towards Limit.
func (r *Reader) TrimFrames(keep func() int) { r.keep = keep }

// Oversize returns how much had come of a message that was found to be above Limit, or 0.
// Any goroutine may call it.
func (r *Reader) Oversize() TooLarge { return TooLarge(r.oversize.Load()) }

// Read returns 0 and no error for each part of a message that is not yet whole.
func (r *Reader) Read(p []byte) (int, error) {
	if len(r.ready) == 0 {
		if err := r.readPart(); err != nil {
			return 0, err
		}
	}

	n := copy(p, r.ready)
	r.ready = r.ready[n:]
	if len(r.ready) == 0 {
		r.ready = nil // so that a large buffer can be collected
	}
	return n, nil
}

// readPart calls Part once, and makes the message ready if that completes it.
func (r *Reader) readPart() error {
	if r.ended {
		return io.EOF
	}

	filled := max(len(r.message), framing.PrefixLen)
	buf := slices.Grow(r.message, filled-len(r.message)+minRead)
	room := buf[filled:min(cap(buf), filled+maxRead)]
	n, end, err := r.Part(room)
	r.message = buf[:filled+n]
	size := len(r.message) - framing.PrefixLen + r.dropped

	declared, refused := err.(TooLarge)
	switch {
	case refused:
		r.endWithLength(uint32(declared))
	case err != nil:
		return err
	case r.Limit == 0 && size > DefaultLimit:
		// The stream's reader may have a higher limit, and would take this size for a broken connection.
		r.endWithLength(uint32(Unknown))
	case r.Limit > 0 && size > r.Limit:
		r.oversize.Store(uint32(size))
		r.endWithLength(uint32(size))
	default:
		r.trim()
		if end {
			r.finishMessage()
		}
	}
	return nil
}

// trim drops what is not to be kept of the current message.
func (r *Reader) trim() {
	if r.keep == nil {
		return
	}
	if excess := len(r.message) - framing.PrefixLen - r.keep(); excess > 0 {
		r.message = r.message[:len(r.message)-excess]
		r.dropped += excess
	}
}

// finishMessage makes the current message ready, after its length.
func (r *Reader) finishMessage() {
	binary.LittleEndian.PutUint32(r.message, uint32(len(r.message)-framing.PrefixLen))
	r.ready = r.message
	r.dropped = 0
	r.message = r.message[:0]
	if cap(r.message) > maxKept {
		r.message = nil
	}
}

// endWithLength ends the stream after a length, which its reader will find too large.
func (r *Reader) endWithLength(size uint32) {
	r.ready = binary.LittleEndian.AppendUint32(nil, size)
	r.ended = true
}
