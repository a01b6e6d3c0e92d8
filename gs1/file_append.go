package gs1

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/triwire/triwire/internal/durable"
	"github.com/triwire/triwire/internal/filelock"
)

// AppendFile returns a Conn that adds frames to a file, which it creates if need be.
//
// It reads the file first. Half a frame at the end, as a crash leaves it, is
// removed and logged. A file with any other fault in its framing is refused with a
// [*FrameError] and left as it is. So is one whose end may be either, as when frames
// follow a len that is too large. In the last frame, only [Options.CRC] shows a wrong len.
//
// The file keeps its format, and a [Session] on the Conn numbers each SID on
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
	end := scanEnd{lastCorrupt: -1, lastWhole: -1, tear: -1}
	for f, err := range frames.All() {
		if errors.Is(err, io.ErrUnexpectedEOF) {
			end.tear = c.out.size
			break
		}
		if fault, corrupt := asCRCError(err); corrupt {
			end.lastCorrupt = c.out.size
			f = Frame{SID: fault.SID, Seq: fault.Seq} // it has used its seq all the same
		} else if err != nil {
			return err
		}

		end.lastWhole = c.out.size
		c.out.size = frames.Offset()
		if f.Kind != KindAck && f.SID != ControlSID {
			sids.commit(&f, nil)
		}
	}

	c.sids = sids.table
	if c.out.size > 0 {
		c.opts.Format = frames.opts.Format
	}
	return c.repairEnd(file, frames, end, opts.Logger)
}

// A scanEnd has the offsets in a file at which damage may hide. Each is -1 if there is no such frame.
type scanEnd struct {
	lastCorrupt int64 // of the last frame that failed its CRC
	lastWhole   int64
	tear        int64 // of the frame that the file ends inside
}

// findDamage returns the fault of a file whose frames have been read, if a len has misled that reading.
func (e scanEnd) findDamage(file *os.File, size int64, opts *ReaderOptions) error {
	examine := func(offset int64, examination func(*suspectFrame) damage) error {
		if offset < 0 {
			return nil
		}
		suspect, err := readSuspect(file, offset, size, opts)
		if err != nil {
			return err
		}
		if found := examination(suspect); found.evidence != noEvidence {
			return found.fault
		}
		return nil
	}

	if err := examine(e.lastCorrupt, (*suspectFrame).examineCRC); err != nil {
		return err
	}
	if e.tear < 0 {
		return nil
	}
	if err := examine(e.tear, (*suspectFrame).examineTear); err != nil {
		return err
	}
	return examine(e.lastWhole, func(s *suspectFrame) damage { return s.examineBeforeTear(e.tear) })
}

// repairEnd makes the file end after a whole frame, unless it is damaged. frames has read all that it can.
func (c *appendConn) repairEnd(file *os.File, frames *Reader, end scanEnd, logger *slog.Logger) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if err := end.findDamage(file, info.Size(), &frames.opts); err != nil {
		return err
	}

	if end.tear >= 0 {
		logger.Warn("gs1: removing half a frame", "file", file.Name(), "offset", end.tear, "bytes", info.Size()-end.tear)
		return file.Truncate(end.tear)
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
