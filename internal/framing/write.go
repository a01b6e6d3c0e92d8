package framing

import "io"

// Write writes p, and reports a short write even if w does not: half a frame
// must never pass for a whole one.
func Write(w io.Writer, p []byte) (int, error) {
	n, err := w.Write(p)
	if err == nil && n < len(p) {
		err = io.ErrShortWrite
	}
	return n, err
}
