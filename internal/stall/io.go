package stall

import (
	"context"
	"io"
	"net"
	"sync"

	"github.com/triwire/triwire/internal/framing"
)

// chunkSize is the most that moves between two signs of progress.
const chunkSize = 64 << 10

// A Reader lets a context interrupt reads of any source, even one without
// deadlines or one that a deadline would break. The source is read on another
// goroutine, and what an interrupted read brings is kept for the next.
type Reader struct {
	// Ctx governs the next reads.
	Ctx context.Context

	src     io.Reader
	buf     []byte
	reading bool // the other goroutine owns buf
	done    chan result
	result  // what is not handed on yet

	closed    chan struct{}
	closeOnce sync.Once
}

type result struct {
	data []byte
	err  error
}

// NewReader returns a Reader of src. Close src to end a read that is left waiting.
func NewReader(src io.Reader) *Reader {
	return &Reader{src: src, done: make(chan result, 1), closed: make(chan struct{})}
}

func (r *Reader) Read(p []byte) (int, error) {
	if len(r.data) == 0 && r.err == nil {
		if err := r.fill(min(len(p), chunkSize)); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.data)
	if r.data = r.data[n:]; len(r.data) > 0 {
		return n, nil
	}
	err := r.err
	r.err = nil
	return n, err
}

func (r *Reader) fill(size int) error {
	if !r.reading {
		if len(r.buf) < size {
			r.buf = make([]byte, size)
		}
		r.reading = true
		go func(buf []byte) {
			n, err := r.src.Read(buf)
			r.done <- result{buf[:n], err}
		}(r.buf)
	}
	select {
	case r.result = <-r.done:
		r.reading = false
		Progress(r.Ctx)
		return nil
	case <-r.Ctx.Done():
		return context.Cause(r.Ctx)
	case <-r.closed:
		return net.ErrClosed
	}
}

// Interrupt makes reads that wait fail with net.ErrClosed. Any goroutine may call it.
func (r *Reader) Interrupt() { r.closeOnce.Do(func() { close(r.closed) }) }

// A Writer writes in pieces, so that a Watchdog sees a large write advance.
type Writer struct {
	// Ctx has the Watchdog for the next writes. It does not interrupt them.
	Ctx context.Context
	Dst io.Writer
}

func (w *Writer) Write(p []byte) (written int, _ error) {
	for written < len(p) {
		n, err := framing.Write(w.Dst, p[written:min(len(p), written+chunkSize)])
		if written += n; err != nil {
			return written, err
		}
		Progress(w.Ctx)
	}
	return written, nil
}

// Abortable runs write, and calls abort to unblock it if ctx ends first. It
// returns only once abort has.
func Abortable(ctx context.Context, abort func(), write func() error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	aborted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		abort()
		close(aborted)
	})
	if err := write(); stop() {
		return err
	}
	<-aborted
	return context.Cause(ctx)
}
