package glyph

import (
	"bytes"
	"strings"
)

const (
	// flushLen is how much text a writer gathers before it considers a flush.
	flushLen = 16 << 10
	// partLen is how much of a long string is written between two flushes.
	// It is a multiple of 3, so that base64 needs no padding between parts.
	partLen = 3 << 10
	// maxFilledLen is the largest size of the buffers that a long text is gathered in.
	maxFilledLen = 1 << 20
)

// flushIfFull keeps buf from growing with the text, where the writer allows that.
func (w *writer) flushIfFull() {
	if len(w.buf) >= flushLen {
		w.flush()
	}
}

// flush gives the text to the hash, or else sets a buffer aside that is nearly full.
func (w *writer) flush() {
	if w.hash != nil {
		w.hash.Write(w.buf)
		w.buf = w.buf[:0]
		return
	}
	if !w.contiguous && cap(w.buf)-len(w.buf) < partLen {
		w.filled = append(w.filled, w.buf)
		w.buf = make([]byte, 0, min(2*cap(w.buf), maxFilledLen))
	}
}

// nextPart splits off what to write of s before the next flush. A hash takes
// a long string part by part, so that the whole is never copied.
func (w *writer) nextPart(s string) (part, rest string) {
	if w.hash == nil {
		return s, ""
	}
	w.flushIfFull()
	n := min(len(s), partLen)
	return s[:n], s[n:]
}

// bytes returns all that has been written.
func (w *writer) bytes() []byte {
	if w.filled == nil {
		return w.buf
	}
	return bytes.Join(append(w.filled, w.buf), nil)
}

// string returns all that has been written.
func (w *writer) string() string {
	size := len(w.buf)
	for _, b := range w.filled {
		size += len(b)
	}
	var text strings.Builder
	text.Grow(size)
	for _, b := range w.filled {
		text.Write(b)
	}
	text.Write(w.buf)
	return text.String()
}
