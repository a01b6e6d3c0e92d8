// Package prefix makes a transport of whole messages look like a stream, on which
// each comes after its length in 4 little-endian bytes.
package prefix

import (
	"encoding/binary"
	"io"
	"math"
	"slices"

	"github.com/triwire/triwire/internal/framing"
)

// TooLarge is the error of a read, if the peer says that it could not send a message of this size.
type TooLarge uint32

func (TooLarge) Error() string { return "the peer has a message that is too large" }

// Unknown stands for a size that the peer did not give.
const Unknown TooLarge = math.MaxUint32

// A Reader adds the lengths.
type Reader struct {
	// Part reads on in the current message, and reports whether that has ended.
	Part func(p []byte) (n int, end bool, err error)
	// Limit is the size past which only a length is given.
	Limit int

	message, ready []byte
	ended          bool // by a message that was too large
}

const (
	readSize = 4 << 10
	keepSize = 256 << 10
)

// Read returns 0 and no error for each part of a message that is not yet whole.
func (r *Reader) Read(p []byte) (int, error) {
	if len(r.ready) == 0 {
		if err := r.readPart(); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.ready)
	if r.ready = r.ready[n:]; len(r.ready) == 0 {
		r.ready = nil
	}
	return n, nil
}

func (r *Reader) readPart() error {
	if r.ended {
		return io.EOF
	}
	have := max(len(r.message), framing.PrefixLen)
	b := slices.Grow(r.message, have-len(r.message)+readSize)
	n, end, err := r.Part(b[have:min(cap(b), have+keepSize)])
	r.message = b[:have+n]
	size := len(r.message) - framing.PrefixLen
	switch declared, refused := err.(TooLarge); {
	case refused:
		r.ready, r.ended = binary.LittleEndian.AppendUint32(nil, uint32(declared)), true
	case err != nil:
		return err
	case size > r.Limit:
		r.ready, r.ended = binary.LittleEndian.AppendUint32(nil, uint32(size)), true
	case end:
		binary.LittleEndian.PutUint32(r.message, uint32(size))
		if r.ready, r.message = r.message, r.message[:0]; cap(r.message) > keepSize {
			r.message = nil
		}
	}
	return nil
}

// A Writer takes them off.
type Writer struct {
	// Part writes the next bytes of a message.
	Part func(p []byte, first, last bool) error

	length     []byte
	size, left uint32
}

func (w *Writer) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if w.left == 0 {
			n := min(len(rest), framing.PrefixLen-len(w.length))
			if w.length, rest = append(w.length, rest[:n]...), rest[n:]; len(w.length) == framing.PrefixLen {
				w.size, w.length = binary.LittleEndian.Uint32(w.length), w.length[:0]
				w.left = w.size
			}
			continue
		}
		n := uint32(min(uint64(len(rest)), uint64(w.left)))
		if err := w.Part(rest[:n], w.left == w.size, n == w.left); err != nil {
			return len(p) - len(rest), err
		}
		w.left, rest = w.left-n, rest[n:]
	}
	return len(p), nil
}

// Refused returns a length that was written with nothing after it, or 0. That is
// how a server says that a message is too large.
func (w *Writer) Refused() TooLarge {
	if w.left != w.size {
		return 0
	}
	return TooLarge(w.left)
}
