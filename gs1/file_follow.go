package gs1

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// pollInterval is how often a followed file is looked at while it has nothing new.
const pollInterval = 50 * time.Millisecond

// FollowFile returns a Conn that reads a file from its start, and then waits for
// it to grow. Half a frame at the end is waited out, even if [AppendFile] replaces it.
//
// If the file is rewritten, or another takes its name, reading starts over
// after a Reset on the control SID, which a [Session] reports as [ErrGap].
// A pipe or device is read once, to its end.
func FollowFile(path string, opts *Options) (Conn, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return NewConn(file, nil, opts), nil //nolint:nilerr // the first read reports it
	}
	return &followConn{path: path, opts: opts.withDefaults().reader(), file: file, closed: make(chan struct{})}, nil
}

// A followConn reads the file in passes, each bounded by the size that the file
// had when it began. No frame is ever put together from two passes, so the start
// of a torn frame cannot meet the rest of the frame that replaced it.
type followConn struct {
	path string
	opts *ReaderOptions

	mu     sync.Mutex // keeps Close from racing with a change of file
	file   *os.File
	closed chan struct{}

	pass    *Reader     // nil between passes
	start   int64       // of the pass in the file
	fresh   bool        // the pass has brought no new frame yet
	seen    os.FileInfo // the file when the pass began
	last    *landmark   // the latest frame
	control controlCounter
}

// A landmark is a frame that has been read. Each pass starts by finding it
// again, which shows that the file is still the same one.
type landmark struct {
	offset   int64
	sid, seq uint64
	crc      uint32
}

func (c *followConn) Traits() Traits { return Traits{CanRecv: true} }

func (c *followConn) Send(context.Context, ...Frame) error { return errCannotSend }

func (c *followConn) Recv(ctx context.Context) (Frame, error) {
	for {
		if f, ok, err := c.poll(); ok || err != nil {
			return f, err
		}
		select {
		case <-time.After(pollInterval):
		case <-ctx.Done():
			return Frame{}, context.Cause(ctx)
		case <-c.closed:
			return Frame{}, net.ErrClosed
		}
	}
}

// poll returns the next frame, if there is one now.
func (c *followConn) poll() (_ Frame, ok bool, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if c.pass == nil {
			restarted, err := c.beginPass()
			if restarted {
				reset := []Frame{control{Type: typeReset, Reason: reasonNewRun}.frame()}
				c.control.number(reset)
				return reset[0], true, nil
			}
			if err != nil || c.pass == nil {
				return Frame{}, false, err
			}
		}
		f, mark, err := c.read()
		switch {
		case err == nil || c.fresh && errors.Is(err, ErrCRC):
			c.last, c.fresh = &mark, false
			return f, true, err
		case err == io.EOF || errors.Is(err, io.ErrUnexpectedEOF):
			c.pass = nil
		case c.fresh:
			return Frame{}, false, err
		default: // the file may have changed under this pass, so the fault has to show in a new one
			c.pass, c.seen = nil, nil
		}
	}
}

func (c *followConn) read() (Frame, landmark, error) {
	offset := c.start + c.pass.Offset()
	f, err := c.pass.Read()
	if fault, ok := errors.AsType[*FrameError](err); ok {
		fault.Offset = offset
		return f, landmark{offset: offset, sid: fault.SID, seq: fault.Seq}, err
	}
	return f, landmark{offset, f.SID, f.Seq, f.CRC()}, err
}

// beginPass leaves pass nil if nothing has changed, or if reading has to start over.
func (c *followConn) beginPass() (restarted bool, _ error) {
	info, err := c.file.Stat()
	if err != nil {
		return false, err
	}
	if c.seen != nil && info.Size() == c.seen.Size() && info.ModTime().Equal(c.seen.ModTime()) {
		return c.reopen(info), nil
	}
	if c.seen, c.start, c.fresh = info, 0, true; c.last != nil {
		c.start = c.last.offset
	}
	c.pass = NewReader(io.NewSectionReader(c.file, c.start, max(info.Size()-c.start, 0)), c.opts)
	if c.last == nil {
		return false, nil
	}
	if _, mark, err := c.read(); mark == *c.last && (err == nil || errors.Is(err, ErrCRC)) {
		return false, nil
	}
	c.pass, c.seen, c.last = nil, nil, nil
	return true, nil
}

// reopen turns to another file, if one has taken the name.
func (c *followConn) reopen(current os.FileInfo) bool {
	if named, err := os.Stat(c.path); err != nil || os.SameFile(named, current) || !named.Mode().IsRegular() {
		return false
	}
	file, err := os.Open(c.path)
	if err != nil {
		return false
	}
	_ = c.file.Close()
	c.file, c.seen, c.last = file, nil, nil
	return true
}

func (c *followConn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	select {
	case <-c.closed:
		return nil
	default:
		close(c.closed)
		return c.file.Close()
	}
}
