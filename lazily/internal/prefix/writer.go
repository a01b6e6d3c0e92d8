package prefix

import (
	"encoding/binary"

	"github.com/triwire/triwire/internal/framing"
)

// A Writer cuts a stream into messages, and leaves their lengths out.
type Writer struct {
	// Part writes the next bytes of a message.
	Part func(p []byte, first, last bool) error

	length []byte // the next message's, while it is incomplete
	size   uint32 // of the current message
	left   uint32 // how much of that is still to come
}

// Write takes the stream in pieces that may end anywhere.
func (w *Writer) Write(p []byte) (int, error) {
	rest := p
	for len(rest) > 0 {
		if w.left == 0 {
			rest = w.takeLength(rest)
			continue
		}

		n := uint32(min(uint64(len(rest)), uint64(w.left)))
		first := w.left == w.size
		last := n == w.left
		if err := w.Part(rest[:n], first, last); err != nil {
			return len(p) - len(rest), err
		}
		w.left -= n
		rest = rest[n:]
	}
	return len(p), nil
}

// takeLength consumes what p has of the next length, and begins the message once that is whole.
func (w *Writer) takeLength(p []byte) (rest []byte) {
	n := min(len(p), framing.PrefixLen-len(w.length))
	w.length = append(w.length, p[:n]...)
	if len(w.length) == framing.PrefixLen {
		w.size = binary.LittleEndian.Uint32(w.length)
		w.left = w.size
		w.length = w.length[:0]
	}
	return p[n:]
}

// Refused returns a length that was written with nothing after it, or 0. That is
// how a server says that a message is too large.
func (w *Writer) Refused() TooLarge {
	if w.left != w.size {
		return 0
	}
	return TooLarge(w.left)
}
