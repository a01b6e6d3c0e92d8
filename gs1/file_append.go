package gs1

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/triwire/triwire/internal/filelock"
)

// AppendFile returns a Conn that adds frames to a file, which it creates if need be.
//
// It reads the file first. Half a frame at the end, as a crash leaves it, is
// removed. A file with any other fault in its framing is refused and left as it
// is. The file keeps its format, and a [Session] on the Conn numbers each SID on
// from where the file has it. On Unix, a second writer is refused.
//
// A Send that fails, as on a full disk, leaves none of its frames behind.
func AppendFile(path string, opts *Options) (Conn, error) {
	file, err := openLocked(path)
	if err != nil {
		return nil, err
	}
	o := opts.withDefaults()
	c := &appendConn{file: appender{File: file, sync: o.Sync}, opts: o.writer()}
	c.close = sync.OnceValue(file.Close)
	if err := c.recover(o); err != nil {
		return nil, cmp.Or(fmt.Errorf("gs1: %s: %w", path, err), file.Close())
	}
	if o.Sync {
		syncFolderOf(path)
	}
	return c, nil
}

type appendConn struct {
	file  appender
	opts  *WriterOptions
	sids  table[sent] // as the file was found
	close func() error
}

func (c *appendConn) recover(opts *Options) error {
	frames, sids := NewReader(c.file, opts.reader()), newSender(opts)
	for f, err := range frames.All() {
		if fault, ok := errors.AsType[*FrameError](err); ok && fault.Code == ErrCRC {
			f = Frame{SID: fault.SID, Seq: fault.Seq}
		} else if errors.Is(err, io.ErrUnexpectedEOF) {
			opts.Logger.Warn("gs1: removing half a frame", "file", c.file.Name(), "offset", c.file.size)
			if err := c.file.Truncate(c.file.size); err != nil {
				return err
			}
			break
		} else if err != nil {
			return err
		}
		if c.file.size = frames.Offset(); f.Kind != KindAck && f.SID != ControlSID {
			sids.commit(&f, nil)
		}
	}
	if c.sids = sids.table; c.file.size > 0 {
		c.opts.Format = frames.opts.Format
	}
	if !frames.unterminated {
		return nil
	}
	return c.file.append(func(w io.Writer) error {
		_, err := io.WriteString(w, "\n")
		return err
	})
}

func (c *appendConn) Traits() Traits { return Traits{CanSend: true} }

func (c *appendConn) Send(ctx context.Context, frames ...Frame) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return c.file.append(func(w io.Writer) error { return NewWriter(w, c.opts).Write(frames...) })
}

func (c *appendConn) Recv(context.Context) (Frame, error) { return Frame{}, errCannotRecv }

func (c *appendConn) Close() error { return c.close() }

// An appender adds to a file all or nothing.
type appender struct {
	*os.File
	size int64
	sync bool
	err  error // set if a failed write could not be taken back
}

func (a *appender) append(write func(io.Writer) error) error {
	if a.err != nil {
		return a.err
	}
	end := io.NewOffsetWriter(a.File, a.size)
	err := write(end)
	if err == nil && a.sync {
		err = a.Sync()
	}
	if err != nil {
		a.err = a.Truncate(a.size)
		return err
	}
	written, _ := end.Seek(0, io.SeekCurrent)
	a.size += written
	return nil
}

// openLocked opens or creates a file, which no other caller can until it is closed.
func openLocked(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o666)
	if err != nil {
		return nil, err
	}
	if !filelock.Try(file) {
		return nil, cmp.Or(fmt.Errorf("gs1: %s is in use by another writer", path), file.Close())
	}
	return file, nil
}

// syncFolderOf makes a new name last, on the systems that can sync a folder.
func syncFolderOf(path string) {
	if folder, err := os.Open(filepath.Dir(path)); err == nil {
		_ = folder.Sync()
		_ = folder.Close()
	}
}
