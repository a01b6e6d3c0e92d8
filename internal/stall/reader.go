package stall

import (
	"context"
	"io"
	"net"
	"sync"

	"github.com/triwire/triwire/internal/guard"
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
	results chan readResult
	unread  readResult // what Read has yet to return

	interrupted   chan struct{}
	interruptOnce sync.Once
}

// A readResult is the outcome of one read of the source.
type readResult struct {
	data []byte
	err  error
}

// NewReader returns a Reader of src. Close src to end a read that is left waiting.
func NewReader(src io.Reader) *Reader {
	return &Reader{
		src:         src,
		results:     make(chan readResult, 1),
		interrupted: make(chan struct{}),
	}
}

// Read returns each error of the source once, with the last of the bytes that came with it.
func (r *Reader) Read(p []byte) (int, error) {
	if len(r.unread.data) == 0 && r.unread.err == nil {
		if err := r.fill(min(len(p), chunkSize)); err != nil {
			return 0, err
		}
	}

	n := copy(p, r.unread.data)
	r.unread.data = r.unread.data[n:]
	if len(r.unread.data) > 0 {
		return n, nil
	}
	err := r.unread.err
	r.unread.err = nil
	return n, err
}

// fill waits for a read of the source, and starts one unless an interrupted one is still under way.
func (r *Reader) fill(size int) error {
	if !r.reading {
		if len(r.buf) < size {
			r.buf = make([]byte, size)
		}
		r.reading = true
		go r.readSource(r.buf)
	}

	select {
	case r.unread = <-r.results:
		r.reading = false
		Progress(r.Ctx)
		return nil
	case <-r.Ctx.Done():
		return context.Cause(r.Ctx)
	case <-r.interrupted:
		return net.ErrClosed
	}
}

// readSource makes one read. A panic of the source becomes that read's error.
func (r *Reader) readSource(buf []byte) {
	read := func() {
		n, err := r.src.Read(buf)
		r.results <- readResult{buf[:n], err}
	}
	guard.Run("the io.Reader", read, func(crash *guard.PanicError) {
		r.results <- readResult{err: crash}
	})
}

// Interrupt makes reads that wait fail with net.ErrClosed. Any goroutine may call it.
func (r *Reader) Interrupt() {
	r.interruptOnce.Do(func() { close(r.interrupted) })
}
