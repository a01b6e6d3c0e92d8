package gs1

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/triwire/triwire/internal/durable"
	"github.com/triwire/triwire/internal/filelock"
)

// AppendFile returns a Conn that adds frames to a file, which it creates if need be.
//
// It reads the file first. Half a frame at the end, as a crash leaves it, is
// removed. A file with any other fault in its framing is refused and left as it
// is. The file keeps its format, and a [Session] on the Conn numbers each SID on
// from where the file has it, even if the Conn is wrapped. On Unix, a second
// writer is refused.
//
// A Send that fails, as on a full disk, leaves none of its frames behind.
func AppendFile(path string, opts *Options) (Conn, error) {
	o := opts.withDefaults()
	file, err := openLocked(path)
	if err != nil {
		return nil, err
	}

	c := &appendConn{
		out:   appender{file: file, syncEach: o.Sync},
		opts:  o.writer(),
		close: sync.OnceValue(func() error { return filelock.Release(file) }),
	}
	if err := c.scan(file, o); err != nil {
		_ = c.close() // the first error says more
		return nil, fmt.Errorf("gs1: %s: %w", path, err)
	}
	if o.Sync {
		// The file may be new, and its frames are no safer than its name.
		if err := durable.SyncFolder(filepath.Dir(path)); err != nil {
			_ = c.close()
			return nil, fmt.Errorf("gs1: %s: %w", path, err)
		}
	}
	return c, nil
}

// An appendConn is the Conn that AppendFile returns.
type appendConn struct {
	out   appender
	opts  *WriterOptions
	sids  table[sent] // as they were when the file was opened
	close func() error
}

// scan reads the file to learn its format and its seqs, and repairs its end.
func (c *appendConn) scan(file *os.File, opts *Options) error {
	frames := NewReader(file, opts.reader())
	sids := newSender(opts)
	for f, err := range frames.All() {
		if errors.Is(err, io.ErrUnexpectedEOF) {
			opts.Logger.Warn("gs1: removing half a frame", "file", file.Name(), "offset", c.out.size)
			if err := file.Truncate(c.out.size); err != nil {
				return err
			}
			break
		}
		if fault, corrupt := asCRCError(err); corrupt {
			f = Frame{SID: fault.SID, Seq: fault.Seq} // it has used its seq all the same
		} else if err != nil {
			return err
		}

		c.out.size = frames.Offset()
		if f.Kind != KindAck && f.SID != ControlSID {
			sids.commit(&f, nil)
		}
	}

	c.sids = sids.table
	if c.out.size > 0 {
		c.opts.Format = frames.opts.Format
	}
	if !frames.unterminated {
		return nil
	}
	return c.out.append(func(w io.Writer) error {
		_, err := io.WriteString(w, "\n")
		return err
	})
}

// appendTraits are those of a file that is appended to.
var appendTraits = Traits{CanSend: true}

func (c *appendConn) Traits() Traits { return appendTraits }

func (c *appendConn) Send(ctx context.Context, frames ...Frame) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return c.out.append(func(w io.Writer) error {
		return NewWriter(w, c.opts).Write(frames...)
	})
}

func (c *appendConn) Recv(context.Context) (Frame, error) {
	return Frame{}, &keeperRecvError{keeper: c}
}

// keptSeqs implements seqKeeper.
func (c *appendConn) keptSeqs() table[sent] { return c.sids }

func (c *appendConn) Close() error { return c.close() }
