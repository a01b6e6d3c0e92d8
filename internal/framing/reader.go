// Package framing reads length-prefixed data from a stream without trusting
// the lengths: memory grows with the bytes that arrive, never with the number
// that a peer declared.
package framing

import (
	"errors"
	"io"

	"github.com/triwire/triwire/internal/bufpool"
)

const (
	// keepSize is the largest buffer kept once the frame that needed it is gone.
	keepSize = 1 << 20
	// readAhead bounds what is read past a large frame, because all of that
	// has to be moved to the front of the buffer before the next one.
	readAhead = 4 << 10
	// maxEmptyReads is how often a source may return (0, nil) in a row.
	maxEmptyReads = 100
)

// A Reader buffers a stream so that frames can be parsed in place.
//
// It remembers no error, and a failed Peek consumes nothing. A caller that
// peeks at a whole frame before discarding it can therefore try again after a
// timeout.
type Reader struct {
	src     io.Reader
	minSize int // the size that the buffer starts at, and shrinks back to

	pooled *bufpool.Buffer // owns the bytes of buf; nil until the first read
	buf    []byte          // buf[pos:] is unread
	pos    int
	base   int64 // the stream offset of buf[0]

	// pendingErr is an error that src returned together with data.
	// It is due once that data runs out.
	pendingErr error
}

// NewReader returns a Reader whose buffer starts at size bytes.
func NewReader(src io.Reader, size int) *Reader {
	return &Reader{src: src, minSize: size}
}

// Offset is the number of bytes consumed so far.
func (r *Reader) Offset() int64 { return r.base + int64(r.pos) }

// Buffered returns the unread bytes at hand. Like the result of Peek, they
// stay valid until the Reader next turns to its source or is released.
func (r *Reader) Buffered() []byte { return r.buf[r.pos:] }

// Exhausted reports whether the source is known to have nothing after the buffered bytes.
func (r *Reader) Exhausted() bool { return r.pendingErr == io.EOF }

// Discard consumes n of the buffered bytes.
func (r *Reader) Discard(n int) { r.pos += n }

// Peek returns the next n bytes without consuming them. If it cannot, it
// returns those it has and the source's error, which is io.EOF at the end of
// the stream.
func (r *Reader) Peek(n int) ([]byte, error) {
	for len(r.buf)-r.pos < n {
		if err := r.fill(n); err != nil {
			return r.Buffered(), err
		}
	}
	end := r.pos + n
	return r.buf[r.pos:end:end], nil
}

// Skip consumes n bytes without keeping them.
func (r *Reader) Skip(n int) error {
	for n > 0 {
		if _, err := r.Peek(1); err != nil {
			return err
		}
		step := min(n, len(r.Buffered()))
		r.Discard(step)
		n -= step
	}
	return nil
}

// Read returns buffered bytes, and after those reads straight from the source.
func (r *Reader) Read(p []byte) (int, error) {
	if len(r.Buffered()) > 0 {
		n := copy(p, r.Buffered())
		r.Discard(n)
		return n, nil
	}
	if err := r.takePendingErr(); err != nil {
		return 0, err
	}
	n, err := r.src.Read(p)
	r.base += int64(n)
	return n, err
}

// Release gives the buffer back to the pool, dropping any unread bytes.
// The Reader stays usable.
func (r *Reader) Release() {
	if r.pooled != nil {
		r.pooled.Release()
	}
	r.base = r.Offset()
	r.pooled = nil
	r.buf = nil
	r.pos = 0
}

// fill reads at least one more byte from the source. The caller wants need unread bytes in all.
func (r *Reader) fill(need int) error {
	if err := r.takePendingErr(); err != nil {
		return err
	}

	r.makeRoom(need)
	room := r.buf[len(r.buf):cap(r.buf)]
	missing := need - len(r.Buffered())
	isLargeFrame := need > readAhead
	if isLargeFrame && len(room)-readAhead > missing {
		room = room[:missing+readAhead]
	}

	for range maxEmptyReads {
		n, err := r.src.Read(room)
		if n > 0 {
			r.buf = r.buf[:len(r.buf)+n]
			r.pendingErr = err
			return nil
		}
		if err != nil {
			return err
		}
	}
	return io.ErrNoProgress
}

// makeRoom moves the unread bytes to the front of a buffer with space left.
// The buffer doubles only when bytes that really arrived have filled it.
func (r *Reader) makeRoom(need int) {
	unread := r.Buffered()
	full := len(unread) == cap(r.buf)
	oversized := cap(r.buf) > max(keepSize, r.minSize) && need < r.minSize

	switch {
	case full || oversized:
		next := bufpool.Get(max(r.minSize, 2*len(unread)))
		r.buf = next.B[:len(unread)]
		copy(r.buf, unread)
		if r.pooled != nil {
			r.pooled.Release()
		}
		r.pooled = next
	case r.pos > 0:
		r.buf = append(r.buf[:0], unread...)
	}
	r.base += int64(r.pos)
	r.pos = 0
}

// takePendingErr returns the pending error, if any, and forgets it.
func (r *Reader) takePendingErr() error {
	err := r.pendingErr
	r.pendingErr = nil
	return err
}

// NoEOF turns io.EOF into io.ErrUnexpectedEOF, for reads inside a frame.
func NoEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}
