package lazily

import (
	"cmp"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/triwire/triwire/internal/guard"
)

// Join makes a connection of two pipes, such as a child's standard output and input.
// Closing it closes both, and ends any read or write of it even if that does not end theirs.
func Join(r io.ReadCloser, w io.WriteCloser) io.ReadWriteCloser {
	j := &joinedPipes{
		closeReader: guardedClose(joinReaderCode, r),
		closeWriter: guardedClose(joinWriterCode, w),
		flushed:     make(chan struct{}),
		closed:      make(chan struct{}),
	}
	j.in, j.inSource = io.Pipe()
	j.outSink, j.out = io.Pipe()
	go guard.Run(joinReaderCode, func() { j.copyIn(r) }, j.crashed)
	go guard.Run(joinWriterCode, func() { j.copyOut(w) }, j.crashed)
	return j
}

// These are the names under which a panic in either pipe is reported.
const (
	joinReaderCode = "the reader given to Join"
	joinWriterCode = "the writer given to Join"
)

// guardedClose returns a function that closes c once, and gives a panic as an error. The call
// is isolated, since after a runtime.Goexit there would be no result for the later callers.
func guardedClose(name string, c io.Closer) func() error {
	return sync.OnceValue(func() error { return guard.Isolate(name, c.Close) })
}

// A joinedPipes is the connection that Join returns. Each direction goes through an io.Pipe
// and a goroutine, since closing a file such as standard input does not end a read of it.
type joinedPipes struct {
	// copyIn writes to inSource what Read gets from in.
	in       *io.PipeReader
	inSource *io.PipeWriter

	// copyOut reads from outSink what Write puts in out.
	out     *io.PipeWriter
	outSink *io.PipeReader
	flushed chan struct{} // This is closed when copyOut returns.

	// inTransit counts the bytes that Write has been given, and the caller's pipe has not yet taken.
	inTransit atomic.Int64

	// These close the caller's two pipes, once each.
	closeReader, closeWriter func() error

	closeOnce sync.Once
	closed    chan struct{}
}

// copyIn passes on what the peer sends, and then why that has ended.
func (j *joinedPipes) copyIn(r io.Reader) {
	_, err := io.Copy(j.inSource, r)
	j.inSource.CloseWithError(err)
}

// copyOut passes on what is written, and then closes w. A later Write gets its error.
func (j *joinedPipes) copyOut(w io.Writer) {
	defer close(j.flushed)
	_, copyErr := io.Copy(countdownWriter{dst: w, left: &j.inTransit}, j.outSink)
	closeErr := j.closeWriter()
	j.outSink.CloseWithError(cmp.Or(copyErr, closeErr))
}

// A countdownWriter subtracts what dst has taken from left.
type countdownWriter struct {
	dst  io.Writer
	left *atomic.Int64
}

func (w countdownWriter) Write(p []byte) (int, error) {
	n, err := w.dst.Write(p)
	w.left.Add(-int64(n))
	return n, err
}

// crashed makes every later Read and Write return the panic of one of the pipes.
func (j *joinedPipes) crashed(crash *guard.PanicError) {
	err := fmt.Errorf("lazily: %w", crash)
	j.inSource.CloseWithError(err)
	j.outSink.CloseWithError(err)
}

func (j *joinedPipes) Read(p []byte) (int, error) { return j.in.Read(p) }

func (j *joinedPipes) Write(p []byte) (int, error) {
	j.inTransit.Add(int64(len(p)))
	n, err := j.out.Write(p)
	j.inTransit.Add(int64(n - len(p)))
	return n, err
}

// Unacknowledged implements graceful.Backlogger. It leaves out what the pipe has taken,
// since that stays there for its reader, whatever this end does next.
func (j *joinedPipes) Unacknowledged() (n int, ok bool) {
	select {
	case <-j.flushed:
		lost := int(j.inTransit.Load())
		return lost, lost == 0
	default:
		return int(j.inTransit.Load()), true
	}
}

// CloseWrite implements graceful.HalfCloser. It returns once the outgoing pipe has taken
// everything and is closed, or the connection is.
func (j *joinedPipes) CloseWrite() error {
	err := j.out.Close()
	select {
	case <-j.flushed:
	case <-j.closed:
	}
	return err
}

// Close may be called more than once, and returns the same error each time.
func (j *joinedPipes) Close() error {
	j.closeOnce.Do(func() { close(j.closed) })

	// Closing an io.Pipe cannot fail.
	_ = j.in.Close()
	_ = j.out.Close()

	readerErr := j.closeReader()
	writerErr := j.closeWriter()
	return cmp.Or(readerErr, writerErr)
}
