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

// settleTime is how long a writer has to finish a frame that looks like damage while it is half written.
const settleTime = time.Second

// FollowFile returns a Conn that reads a file from its start, and then waits for
// it to grow. Half a frame at the end is waited out, even if [AppendFile] replaces it.
// A wrong len is not: where AppendFile would refuse the file, Recv returns a [*FrameError].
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

	return &followConn{
		path:   path,
		opts:   opts.withDefaults().reader(),
		closed: make(chan struct{}),
		file:   file,
	}, nil
}

// A followConn reads the file in passes, each bounded by the size that the file
// had when it began. No frame is ever put together from two passes, so the start
// of a torn frame cannot meet the rest of the frame that replaced it.
type followConn struct {
	path   string
	opts   *ReaderOptions
	closed chan struct{}

	// mu guards the fields below. It keeps Close from racing with a change of file.
	mu      sync.Mutex
	file    *os.File
	last    *landmark // the latest frame, or nil
	control controlCounter

	pass        *Reader     // nil between passes
	passStart   int64       // the offset of the pass in the file
	passIsFresh bool        // the pass has brought no new frame yet
	passInfo    os.FileInfo // the file when the pass began, or nil to force a new pass

	doubt      damage    // what speaks against the half frame that ended the last pass
	doubtSince time.Time // when the writer's time to finish that frame began
}

// A landmark is a frame that has been read. Each pass starts by finding it
// again, which shows that the file is still the same one.
type landmark struct {
	offset int64
	sid    uint64
	seq    uint64
	crc    uint32
}

func (c *followConn) Traits() Traits { return Traits{CanRecv: true} }

func (c *followConn) Send(context.Context, ...Frame) error { return errCannotSend }

func (c *followConn) Recv(ctx context.Context) (Frame, error) {
	for {
		f, ok, err := c.poll()
		if ok || err != nil {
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
func (c *followConn) poll() (Frame, bool, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for {
		if c.pass == nil {
			restarted, err := c.beginPassLocked()
			if err != nil {
				return Frame{}, false, err
			}
			if restarted {
				reset := []Frame{resetFrame(reasonNewRun)}
				c.control.number(reset)
				return reset[0], true, nil
			}
			if c.pass == nil {
				return Frame{}, false, c.settledDamageLocked()
			}
		}

		f, mark, err := c.readLocked()
		if err == io.EOF {
			c.pass = nil
			c.doubt = damage{}
			continue
		}
		if errors.Is(err, io.ErrUnexpectedEOF) {
			if err := c.endInsideFrameLocked(mark.offset); err != nil {
				return Frame{}, false, err
			}
			continue
		}
		if err != nil && !c.passIsFresh {
			// The file may have changed under this pass, so the fault has to show in a new one.
			c.pass = nil
			c.passInfo = nil
			continue
		}
		if err != nil && !errors.Is(err, ErrCRC) {
			return Frame{}, false, err
		}

		c.last = &mark
		c.passIsFresh = false
		return f, true, err
	}
}

// endInsideFrameLocked ends a pass whose last frame, at offset, is not whole.
// It returns an error if waiting for the rest would be in vain.
func (c *followConn) endInsideFrameLocked(offset int64) error {
	opts := c.pass.opts
	c.pass = nil
	suspect, err := readSuspect(c.file, offset, c.passInfo.Size(), &opts)
	if err != nil {
		return err
	}

	// Growth shows a writer at work on this frame, unless what it adds are the SID's next frames.
	found := suspect.examineTear()
	stillGoesOn := found.evidence == sidGoesOn && c.doubt.evidence == sidGoesOn && c.doubt.fault.Offset == offset
	if !stillGoesOn {
		c.doubtSince = time.Now()
	}
	c.doubt = found
	return c.settledDamageLocked()
}

// settledDamageLocked returns the fault of the frame that reading waits behind, once that is beyond doubt.
func (c *followConn) settledDamageLocked() error {
	if c.doubt.evidence == noEvidence {
		return nil
	}
	if c.doubt.evidence != proven && time.Since(c.doubtSince) < settleTime {
		return nil
	}
	return c.doubt.fault
}

// readLocked returns the next frame of the pass. One that fails its CRC has a landmark too.
func (c *followConn) readLocked() (Frame, landmark, error) {
	offset := c.passStart + c.pass.Offset()
	f, err := c.pass.Read()
	if fault, ok := errors.AsType[*FrameError](err); ok {
		fault.Offset = offset
		return f, landmark{offset: offset, sid: fault.SID, seq: fault.Seq}, err
	}
	return f, landmark{offset: offset, sid: f.SID, seq: f.Seq, crc: f.CRC()}, err
}

// beginPassLocked starts a pass after the last frame. It leaves c.pass nil if
// nothing has changed, or if reading has to start over, which it reports.
func (c *followConn) beginPassLocked() (restarted bool, err error) {
	info, err := c.file.Stat()
	if err != nil {
		return false, err
	}
	before := c.passInfo
	unchanged := before != nil && info.Size() == before.Size() && info.ModTime().Equal(before.ModTime())
	if unchanged {
		return c.reopenLocked(info), nil
	}

	c.passInfo = info
	c.passIsFresh = true
	c.passStart = 0
	if c.last != nil {
		c.passStart = c.last.offset
	}
	length := max(info.Size()-c.passStart, 0)
	c.pass = NewReader(io.NewSectionReader(c.file, c.passStart, length), c.opts)
	if c.last == nil {
		return false, nil
	}

	_, mark, err := c.readLocked()
	isFrame := err == nil || errors.Is(err, ErrCRC)
	if isFrame && mark == *c.last {
		return false, nil
	}
	c.startOverLocked()
	return true, nil
}

// startOverLocked makes the next pass read the file from its start.
func (c *followConn) startOverLocked() {
	c.pass = nil
	c.passInfo = nil
	c.last = nil
	c.doubt = damage{}
}

// reopenLocked turns to another file if one has taken the name, and reports whether it did.
func (c *followConn) reopenLocked(current os.FileInfo) bool {
	named, err := os.Stat(c.path)
	if err != nil || os.SameFile(named, current) || !named.Mode().IsRegular() {
		return false
	}
	file, err := os.Open(c.path)
	if err != nil {
		return false
	}

	_ = c.file.Close() // it was only read
	c.file = file
	c.startOverLocked()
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
