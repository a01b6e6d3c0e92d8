package lazily

import (
	"cmp"
	"io"
	"sync"
)

// Join makes a connection of two pipes, such as a child's standard output and input.
// Closing it closes both, and ends any read or write of it even if that does not end theirs.
func Join(r io.ReadCloser, w io.WriteCloser) io.ReadWriteCloser {
	in, fromPeer := io.Pipe()
	toPeer, out := io.Pipe()
	j := &joined{in: in, out: out, flushed: make(chan struct{}), closed: make(chan struct{})}
	closeW := sync.OnceValue(w.Close)
	j.close = sync.OnceValue(func() error {
		close(j.closed)
		return cmp.Or(in.Close(), out.Close(), r.Close(), closeW())
	})
	go func() {
		_, err := io.Copy(fromPeer, r)
		fromPeer.CloseWithError(err)
	}()
	go func() {
		defer close(j.flushed)
		_, err := io.Copy(w, toPeer)
		toPeer.CloseWithError(cmp.Or(err, closeW()))
	}()
	return j
}

type joined struct {
	in              *io.PipeReader
	out             *io.PipeWriter
	flushed, closed chan struct{}
	close           func() error
}

func (j *joined) Read(p []byte) (int, error)  { return j.in.Read(p) }
func (j *joined) Write(p []byte) (int, error) { return j.out.Write(p) }
func (j *joined) Close() error                { return j.close() }

// Unacknowledged is always 0: what a pipe has taken stays there for its reader, whatever we do next.
func (j *joined) Unacknowledged() (n int, ok bool) { return 0, true }

func (j *joined) CloseWrite() error {
	err := j.out.Close()
	select {
	case <-j.flushed:
	case <-j.closed:
	}
	return err
}
