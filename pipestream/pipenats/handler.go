package pipenats

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
)

// errPanicked is all that a gateway and its client learn of a panic.
var errPanicked = errors.New("the handler panicked")

// runHandler returns how h ends for e, and writes its result to result. It runs h on a
// goroutine of its own, so that even a runtime.Goexit fails only this part.
func runHandler(ctx context.Context, h pipestream.Handler, e *pipestream.Entity, result io.Writer, log *slog.Logger) outcome {
	var o outcome
	// The methods of the Handler's error are the application's code too, so they are called inside the guard.
	err := guard.Isolate("the handler", func() error {
		header, err := callHandler(ctx, h, e, result)
		if err == nil {
			o = outcome{Result: header}
			return nil
		}
		if crash, ok := errors.AsType[*guard.PanicError](err); ok {
			return crash // the text of err has a stack, which must not leave this process
		}
		o = outcomeOf(err)
		return nil
	})
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		path, _ := e.Lookup("path")
		log.Error("pipenats: panic", "doc", printable.String(e.DocID), "path", printable.String(path), "value", crash.Value, "stack", string(crash.Stack))
		return outcomeOf(errPanicked)
	}
	return o
}

// callHandler runs h, and returns the header of what it wrote to result. The header is nil if h has no result.
func callHandler(ctx context.Context, h pipestream.Handler, e *pipestream.Entity, result io.Writer) (*pipestream.Header, error) {
	out := &recordingWriter{dst: result}
	w := pipestream.NewResultWriter(out)
	err := h.ServeEntity(ctx, w, e)
	if y, ok := errors.AsType[*pipestream.Yield](err); ok && y.Until != nil {
		return nil, awaitYield(ctx, *y)
	}
	if err != nil {
		return nil, err
	}
	if out.err != nil {
		return nil, out.err // the Handler has ignored a failed write
	}

	if !out.written {
		return nil, nil
	}
	w.Header.Policy = nil // a result has none
	return &w.Header, nil
}

// awaitYield waits here for what a Yield waits for, since its channel cannot go to the
// gateway. It returns a Yield that the gateway ends at once.
func awaitYield(ctx context.Context, y pipestream.Yield) error {
	var after <-chan time.Time
	if y.After > 0 {
		after = time.After(y.After)
	}
	select {
	case <-y.Until:
	case <-after:
	case <-ctx.Done():
	}
	y.After = time.Nanosecond
	y.Until = nil
	return &y
}

// A recordingWriter notes whether it was written to, which tells an empty result from none, and its last error.
type recordingWriter struct {
	dst     io.Writer
	written bool
	err     error
}

func (w *recordingWriter) Write(p []byte) (int, error) {
	n, err := w.dst.Write(p)
	w.written = true
	w.err = err
	return n, err
}
