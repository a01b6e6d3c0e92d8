package gs1http

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/redial"
)

// An sseMemory is what the HTML Standard has a client keep from one stream to the next.
// It needs no lock, since a Follower dials only once it has stopped reading.
type sseMemory struct {
	retry    time.Duration // from the latest retry field
	maxRetry time.Duration

	// newerID is the last event ID, if no frame has brought it to the Follower.
	newerID *string
}

// newSSEMemory returns the memory of a Follower that gives up after retryFor, if that is positive.
func newSSEMemory(retryFor time.Duration) *sseMemory {
	if retryFor <= 0 {
		return &sseMemory{maxRetry: math.MaxInt64}
	}
	// A healthy server sends the field too, so it must not end a Follower that has yet to try again.
	return &sseMemory{maxRetry: retryFor / 2}
}

// resume returns the place to ask for, given the one that the Follower knows.
func (m *sseMemory) resume(from gs1.Resume) gs1.Resume {
	if m.newerID != nil {
		from.Cursor = *m.newerID
	}
	return from
}

// withWait returns err with the pause that the retry field asks for, unless it has a longer one.
func (m *sseMemory) withWait(err error) error {
	wait := min(m.retry, m.maxRetry)
	if wait <= redial.AskedWait(err) {
		return err
	}
	return redial.After(framing.NoEOF(err), wait)
}

// watch returns stream as a Conn that keeps m up to date.
func (m *sseMemory) watch(stream *sseReader) gs1.Conn {
	stream.events.retry = m.retry
	return &followedStream{sseReader: stream, memory: m, knownID: stream.events.lastID}
}

// A followedStream is a Follower's connection by SSE.
type followedStream struct {
	*sseReader
	memory  *sseMemory
	knownID string // of the last frame that had one, or else the one that was asked for
}

func (c *followedStream) Recv(ctx context.Context) (gs1.Frame, error) {
	f, err := c.sseReader.Recv(ctx)
	c.memory.retry = c.events.retry
	if _, isBadFrame := errors.AsType[*gs1.FrameError](err); isBadFrame {
		return f, err // its id does not count, so that it comes again
	}

	if err == nil && c.cursor != "" {
		c.knownID = c.cursor
		c.memory.newerID = nil
	} else if c.events.lastID != c.knownID {
		c.memory.newerID = new(c.events.lastID)
	}
	if err != nil {
		return f, c.memory.withWait(err)
	}
	return f, nil
}
