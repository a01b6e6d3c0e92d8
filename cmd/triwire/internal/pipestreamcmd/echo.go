package pipestreamcmd

import (
	"context"
	"io"

	"github.com/triwire/triwire/pipestream"
)

// echo is the handler without --exec, which returns each payload as it is.
func echo(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	w.Header = pipestream.Header{ContentType: e.ContentType, Layer: e.Layer}
	return copyResult(w, e.Body)
}

// copyResult makes all of r the result, even if r is empty.
func copyResult(w *pipestream.ResultWriter, r io.Reader) error {
	// A handler that never writes has no result, which differs from an empty one.
	if _, err := w.Write(nil); err != nil {
		return err
	}
	_, err := io.Copy(w, r)
	return err
}
