package gs1

import (
	"context"
	"errors"
	"io"
	"iter"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/wake"
)

// Stats count what a [Session] or [Follower] has done.
type Stats struct {
	// Sent counts the frames of Streams, and Received all but those of the control SID.
	Sent, Received int64
	// Faults counts each [*StreamError], and Resyncs each request for a doc.
	Faults, Resyncs int64
	// Reconnects counts a Follower's connections after the first.
	Reconnects int64
}

// An inbox takes frames from a connection, or one connection after another, and
// holds the resulting updates until the application receives them.
type inbox struct {
	limit int // the weight at which the connection is not read any further

	// mu guards the fields below. It is taken before a Session's mutex.
	mu        sync.Mutex
	room      wake.Event // wakes the reader of the connection
	receivers waitQueue  // the calls of recv
	tracker   *tracker
	bookmark  *bookmark // nil unless the inbox is a Follower's
	queue     fifo.Queue[delivery]
	weight    int    // of the queue
	cursor    string // covers all that has been queued
	err       error  // is returned once the queue is empty
	stats     Stats

	answered bool       // the feed has answered a Resume
	heard    wake.Event // fires then, or at the end
	caughtUp bool       // the application has had all before the first CaughtUp event
}

func newInbox(opts *Options) *inbox {
	return &inbox{tracker: newTracker(opts), limit: opts.QueueBytes}
}

// newFollowerInbox returns an inbox that keeps a place in a feed across connections.
func newFollowerInbox(opts *Options) *inbox {
	in := newInbox(opts)
	in.bookmark = newBookmark(opts)
	in.tracker.following = true
	in.cursor = opts.Cursor
	return in
}

// followsFeed reports whether the inbox is a Follower's, which never changes.
func (in *inbox) followsFeed() bool { return in.bookmark != nil }

// waitForRoom waits until the queue is below its limit.
func (in *inbox) waitForRoom(ctx context.Context) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.room.WaitUntil(ctx, &in.mu, in.hasRoomLocked)
}

func (in *inbox) hasRoomLocked() bool { return in.weight < in.limit }

// put takes a frame. c is the control event in it, if any, and cursor is one that
// the transport brought with it, if any. put calls ask, with in.mu held, for each
// request for a doc that the frame causes.
func (in *inbox) put(f *Frame, c control, cursor string, ask func(control)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.err != nil {
		return
	}

	if !in.followsFeed() || in.bookmark.admit(f, c) {
		switch {
		case f.SID != ControlSID:
			in.stats.Received++
			in.tracker.accept(f)
		case c.Type == typeCursor:
			cursor = c.At
		default:
			in.tracker.obey(f, c)
		}
		in.collectLocked(ask)
		if !in.answered && c.Type != typeJoined && c.Type != typeResumed {
			in.answered = true
			in.heard.Broadcast()
		}
	}

	if cursor != "" && in.followsFeed() && !in.bookmark.awaitingResume {
		in.bookmark.move(cursor)
		in.cursor = cursor
	}
}

// putCorrupt takes the place of a frame that failed its CRC.
func (in *inbox) putCorrupt(fault *FrameError, ask func(control)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.err != nil {
		return
	}

	if in.followsFeed() {
		// A follower fetches the frame again, and so misses nothing.
		in.tracker.report(fault.asStreamError())
	} else {
		in.tracker.corrupt(fault)
	}
	in.collectLocked(ask)
}

// collectLocked takes the tracker's output. A request is made before in.mu is
// released, and so before the frame that caused it can be received and acknowledged.
func (in *inbox) collectLocked(ask func(control)) {
	t := in.tracker
	for _, d := range t.deliveries {
		if d.fault != nil {
			in.stats.Faults++
		}
		d.cursorBefore = in.cursor
		in.queue.Push(d)
		in.weight += d.weight
		in.receivers.wakeFirst()
	}
	clear(t.deliveries)
	t.deliveries = t.deliveries[:0]

	for _, request := range t.requests {
		in.stats.Resyncs++
		ask(request)
	}
	t.requests = nil
}

// finish ends the updates, after those that are queued.
func (in *inbox) finish(cause error) {
	if cause == errPeerLeft {
		cause = io.EOF
	}

	in.mu.Lock()
	defer in.mu.Unlock()
	if in.err == nil {
		in.err = in.tracker.outcome(cause)
		in.receivers.wakeFirst()
		in.heard.Broadcast()
	}
}

// waitForAnswer waits until the feed has taken the follower's place from its Resume, or never will.
func (in *inbox) waitForAnswer(ctx context.Context) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.heard.WaitUntil(ctx, &in.mu, func() bool { return in.answered || in.err != nil })
}

// close ends the updates now, and discards any more frames.
func (in *inbox) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.cursor = in.receivedCursorLocked() // it must not cover what is discarded
	in.queue = fifo.Queue[delivery]{}
	in.weight = 0
	in.err = net.ErrClosed
	in.room.Broadcast()
	in.receivers.wakeFirst()
}

// recv waits for the next update or fault.
func (in *inbox) recv(ctx context.Context) (Update, error) {
	for {
		u, err := in.take(ctx)
		if err != errCaughtUp {
			return u, err
		}
	}
}

// recvBacklog is recv that ends with io.EOF once the follower has caught up.
func (in *inbox) recvBacklog(ctx context.Context) (Update, error) {
	in.mu.Lock()
	caughtUp := in.caughtUp
	in.mu.Unlock()
	if caughtUp {
		return Update{}, io.EOF
	}

	u, err := in.take(ctx)
	switch err {
	case errCaughtUp:
		return u, io.EOF
	case io.EOF:
		return u, io.ErrUnexpectedEOF
	}
	return u, err
}

// errCaughtUp stands for the mark of a CaughtUp event in the queue.
var errCaughtUp = errors.New("caught up")

// take waits for the next delivery.
func (in *inbox) take(ctx context.Context) (Update, error) {
	if ctx.Err() != nil {
		return Update{}, context.Cause(ctx)
	}

	in.mu.Lock()
	defer in.mu.Unlock()
	if err := in.receivers.wait(ctx, &in.mu, in.canRecvLocked); err != nil {
		return Update{}, err
	}
	if in.queue.Len() == 0 {
		return Update{}, in.err
	}

	d := in.queue.Pop()
	in.weight -= d.weight
	if in.hasRoomLocked() {
		in.room.Broadcast()
	}

	switch {
	case d.caughtUp:
		in.caughtUp = true
		return Update{}, errCaughtUp
	case d.fault != nil:
		return Update{}, d.fault
	}
	return d.update, nil
}

func (in *inbox) canRecvLocked() bool {
	return in.queue.Len() > 0 || in.err != nil
}

// updates iterates over the results of recv, until one is not a [*StreamError].
func updates(ctx context.Context, recv func(context.Context) (Update, error)) iter.Seq2[Update, error] {
	return func(yield func(Update, error) bool) {
		for {
			u, err := recv(ctx)
			if err == io.EOF {
				return
			}
			if !yield(u, err) {
				return
			}
			if err != nil && !errors.As(err, new(*StreamError)) {
				return
			}
		}
	}
}

// receivedCursor returns a cursor that covers nothing which the application has yet to receive.
func (in *inbox) receivedCursor() string {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.receivedCursorLocked()
}

func (in *inbox) receivedCursorLocked() string {
	for d := range in.queue.All() {
		if !d.caughtUp {
			return d.cursorBefore
		}
	}
	return in.cursor
}

func (in *inbox) forget(sid uint64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.tracker.drop(sid)
}

func (in *inbox) snapshotStats() Stats {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.stats
}

// reconnect prepares for a new connection, and returns what that is to ask for.
func (in *inbox) reconnect() Resume {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.bookmark.reconnect()
	in.tracker.roster.reconnect(in.bookmark.cursor)
	return Resume{
		Cursor: in.bookmark.cursor,
		Resync: slices.Sorted(maps.Keys(in.tracker.wanted)),
	}
}

// needsToAsk reports whether docs are wanted, and none is still to come of those that the
// connection has asked for. It takes those that have come out of asked.
func (in *inbox) needsToAsk(asked sidSet) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	maps.DeleteFunc(asked, func(sid uint64, _ bool) bool { return !in.tracker.wanted[sid] })
	return len(asked) == 0 && len(in.tracker.wanted) > 0
}
