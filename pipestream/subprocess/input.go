package subprocess

import (
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// atomicWriteLen is the most that POSIX has a pipe take either whole or not at all.
const atomicWriteLen = 512

// An input is the standard input of a process, and knows how much that has read of it.
// The protocol has no word for "ready" or "received", so this stands for both.
type input struct {
	pipe *os.File

	writing sync.Mutex // is held across each write
	written atomic.Int64
	wasRead atomic.Bool
}

// Write goes in pieces that cannot be half taken until the first read, so
// that written keeps up with what is in the pipe.
func (in *input) Write(p []byte) (int, error) {
	in.writing.Lock()
	defer in.writing.Unlock()

	total := 0
	for total < len(p) {
		piece := p[total:]
		if !in.hasBeenRead() {
			piece = piece[:min(len(piece), atomicWriteLen)]
		}

		n, err := in.pipe.Write(piece)
		in.written.Add(int64(n))
		total += n
		if err != nil {
			return total, errGone
		}
	}
	return total, nil
}

// hasBeenRead reports whether the process is known to have read anything.
func (in *input) hasBeenRead() bool {
	if in.wasRead.Load() {
		return true
	}
	// In this order, a write in between cannot look like a read.
	written := in.written.Load()
	unread, ok := unreadBytes(in.pipe)
	if ok && unread < written {
		in.wasRead.Store(true)
	}
	return in.wasRead.Load()
}

// close ends the input, and returns how much the process has read of it by now.
// Where that cannot be told, it returns how much was written.
func (in *input) close() int64 {
	// A write that is under way has to end before the pipe is measured.
	if err := in.pipe.SetWriteDeadline(time.Now()); err != nil {
		_ = in.pipe.Close() // this pipe has no deadlines
	}
	in.writing.Lock()
	defer in.writing.Unlock()

	unread, _ := unreadBytes(in.pipe)
	_ = in.pipe.Close() // the process is being ended anyway
	return in.written.Load() - unread
}
