package stall

import (
	"context"
	"errors"
	"io"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/guard"
)

// A Writer writes in pieces, so that a Watchdog sees a large write advance.
type Writer struct {
	// Ctx has the Watchdog for the next writes. It does not interrupt them.
	Ctx context.Context
	Dst io.Writer
}

func (w *Writer) Write(p []byte) (int, error) {
	written := 0
	for written < len(p) {
		end := min(len(p), written+chunkSize)
		n, err := framing.Write(w.Dst, p[written:end])
		written += n
		if err != nil {
			return written, err
		}
		Progress(w.Ctx)
	}
	return written, nil
}

// Abortable runs write, and calls abort to unblock it if ctx ends first. In that
// case Abortable waits for abort to return, and returns the cause of ctx.
func Abortable(ctx context.Context, abort func(), write func() error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	aborted := make(chan struct{})
	var crash error
	stop := context.AfterFunc(ctx, func() {
		defer close(aborted)
		crash = guard.Call("the connection's Close", func() error {
			abort()
			return nil
		})
	})

	err := write()
	if finishedFirst := stop(); finishedFirst {
		return err
	}
	<-aborted
	if crash != nil {
		return errors.Join(context.Cause(ctx), crash)
	}
	return context.Cause(ctx)
}
