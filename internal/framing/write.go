package framing

import "io"

// WriteAll writes p, and reports a short write even if w does not: half a
// frame must never pass for a whole one.
func WriteAll(w io.Writer, p []byte) error {
	n, err := w.Write(p)
	if err == nil && n < len(p) {
		return io.ErrShortWrite
	}
	return err
}
