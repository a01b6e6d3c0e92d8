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
)

// An inbox takes frames from a connection, or one connection after another, and
// holds the resulting updates until the application receives them.
type inbox struct {
	mu       sync.Mutex
	changed  signal
	tracker  *tracker
	bookmark *bookmark // nil unless it follows a feed
	queue    []delivery
	weight   int
	limit    int
	cursor   string // covers all that has been received
	err      error  // comes after the queue
	stats    Stats
}

// Stats count what a [Session] or [Follower] has done.
type Stats struct {
	// Sent counts the frames of Streams, and Received all but those of the control SID.
	Sent, Received int64
	// Faults counts each [*StreamError], and Resyncs each request for a doc.
	Faults, Resyncs int64
	// Reconnects counts a Follower's connections after the first.
	Reconnects int64
}

func newInbox(opts *Options) *inbox { return &inbox{tracker: newTracker(opts), limit: opts.QueueBytes} }

func (in *inbox) waitForRoom(ctx context.Context) error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.changed.until(ctx, &in.mu, func() bool { return in.weight < in.limit })
}

// put takes a frame, which is c if it is a control event. cursor, if set,
// covers the frame. ask is given each request for a doc that is now due.
func (in *inbox) put(f *Frame, c control, cursor string, ask func(control)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.err != nil {
		return
	}
	switch {
	case in.bookmark != nil && !in.bookmark.admit(f, c):
	case f.SID != ControlSID:
		in.stats.Received++
		in.tracker.accept(f)
	case c.Type == typeReset:
		in.tracker.reset(c)
	case c.Type == typeCursor:
		cursor = c.At
	case f.Kind == KindErr:
		in.tracker.peerError(f)
	}
	in.collect(ask)
	if cursor != "" && in.bookmark != nil && !in.bookmark.waiting {
		if in.bookmark.move(cursor); len(in.queue) > 0 {
			in.queue[len(in.queue)-1].cursor = cursor
		} else {
			in.cursor = cursor
		}
	}
}

// putCorrupt takes the place of a frame that failed its CRC. A follower will
// fetch the frame again, so for it nothing is missed.
func (in *inbox) putCorrupt(fault *FrameError, ask func(control)) {
	in.mu.Lock()
	defer in.mu.Unlock()
	switch {
	case in.err != nil:
	case in.bookmark != nil:
		in.tracker.report(fault.ofStream())
	default:
		in.tracker.corrupt(fault)
	}
	in.collect(ask)
}

// collect takes the tracker's output. A request is made before the frame that
// caused it can be received, and so acknowledged.
func (in *inbox) collect(ask func(control)) {
	t := in.tracker
	for _, d := range t.out {
		if in.weight += d.weight; d.fault != nil {
			in.stats.Faults++
		}
		in.queue = append(in.queue, d)
		in.changed.notify()
	}
	clear(t.out)
	for _, request := range t.requests {
		in.stats.Resyncs++
		ask(request)
	}
	t.requests, t.out = nil, t.out[:0]
}

// finish ends the updates, after those that are queued.
func (in *inbox) finish(cause error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if cause == errPeerLeft {
		cause = io.EOF
	}
	if in.err == nil {
		in.err = in.tracker.outcome(cause)
		in.changed.notify()
	}
}

// close ends the updates now, and discards any more frames.
func (in *inbox) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.queue, in.weight, in.err = nil, 0, net.ErrClosed
	in.changed.notify()
}

func (in *inbox) recv(ctx context.Context) (Update, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if ctx.Err() != nil {
		return Update{}, context.Cause(ctx)
	}
	if err := in.changed.until(ctx, &in.mu, func() bool { return len(in.queue) > 0 || in.err != nil }); err != nil {
		return Update{}, err
	}
	if len(in.queue) == 0 {
		return Update{}, in.err
	}
	d := in.queue[0]
	in.queue[0], in.queue, in.weight = delivery{}, in.queue[1:], in.weight-d.weight
	if in.changed.notify(); d.cursor != "" {
		in.cursor = d.cursor
	}
	if d.fault != nil {
		return Update{}, d.fault
	}
	return d.update, nil
}

// updates iterates over the results of recv.
func updates(ctx context.Context, recv func(context.Context) (Update, error)) iter.Seq2[Update, error] {
	return func(yield func(Update, error) bool) {
		for {
			u, err := recv(ctx)
			if err == io.EOF || !yield(u, err) || err != nil && !errors.As(err, new(*StreamError)) {
				return
			}
		}
	}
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

// reconnect returns what a new connection is to ask for.
func (in *inbox) reconnect() Resume {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.bookmark.reconnect()
	return Resume{Cursor: in.bookmark.cursor, Resync: slices.Sorted(maps.Keys(in.tracker.wanted))}
}

// wantsOtherThan reports whether docs are wanted, and none of them is one of those asked for.
func (in *inbox) wantsOtherThan(asked []uint64) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	wanted := in.tracker.wanted
	return len(wanted) > 0 && !slices.ContainsFunc(asked, func(sid uint64) bool { return wanted[sid] })
}
