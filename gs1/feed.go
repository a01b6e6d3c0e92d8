package gs1

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/wake"
)

// A Feed publishes streams to any number of clients, who come and go. It keeps
// each SID's state and a bounded log of the latest frames.
//
// A new client gets all that the log has. A returning one gets what it missed,
// once and in order. One that the log has left behind is told so, and gets the
// current states. Publishing never waits for a client.
//
// Serve it with [Feed.Serve], [Feed.ServeConn] or package gs1http, and read it
// with a [Follower]. To let a client see only some SIDs, serve it a [View].
//
// A Feed is safe for concurrent use.
type Feed struct {
	opts   *Options
	shared *sharing // nil unless the log is a copy of a SharedLog

	// turn is held by the one publisher that may write to the journal or the shared
	// log. It is taken before mu, and subscribers never take it.
	turn    fifo.Mutex
	journal *journal // nil unless the log is also on disk

	closing    context.Context // ends when no more frames are taken
	beginClose context.CancelFunc
	stopped    context.Context // ends to cut every client off
	stop       context.CancelFunc
	close      func() error // runs shutDown once

	// mu guards the fields below. It is never held across I/O.
	mu      sync.Mutex
	sids    *sender
	log     *replayLog
	logGrew wake.Event // also fires when the log will grow no more
	views   *viewTable
	sending *snapshot // the latest of every SID that clients are being sent, or nil
	expiry  expiry
	stats   FeedStats // of which Gaps, Dropped and Clients are kept up to date

	clientLeft    wake.Event // also fires when served falls
	served        int        // the clients that are not being disconnected
	remote        int        // the clients that count towards MaxConns
	unserved      int        // the clients that Close could not give every frame
	unservedCause error      // of the first of those
}

// FeedStats describe a [Feed].
type FeedStats struct {
	// Frames counts those published, by earlier runs on disk too, and Retained those still in the log.
	// Both include the feed's own records of Forget and KeepEnded.
	Frames, Retained int64
	// Gaps counts the times that a client could not be resumed.
	Gaps int64
	// Dropped counts the clients that were silent, did not read, or were too many.
	Dropped  int64
	Clients  int
	OpenSIDs int
}

var errFeedClosed = fmt.Errorf("gs1: the feed is closed: %w", net.ErrClosed)

// NewFeed returns a Feed whose log is in memory.
func NewFeed(opts *Options) *Feed {
	o := opts.withDefaults()
	f := newFeed(o, newReplayLog(o, nil))
	f.expire(context.Background())
	return f
}

// OpenFeed returns a Feed that also keeps its log in a folder, which it creates
// if need be. Opened again, even after a crash, it has each SID's seq and state,
// and its clients resume. On Unix, a second user of the folder is refused.
func OpenFeed(dir string, opts *Options) (*Feed, error) {
	o := opts.withDefaults()
	j, stored, err := openJournal(dir, o)
	if err != nil {
		return nil, err
	}

	log := newReplayLog(o, stored)
	j.run = log.run
	if len(stored) == 0 {
		if err := j.begin(log.oldest()); err != nil {
			_ = j.close() // the first error says more
			return nil, err
		}
	}
	f := newFeed(o, log)
	f.journal = j
	f.expire(context.Background())
	return f, nil
}

// newFeed returns a Feed that has each SID as log leaves it.
func newFeed(opts *Options, log *replayLog) *Feed {
	f := &Feed{
		opts:  opts,
		turn:  fifo.NewMutex(),
		sids:  newFeedSender(opts),
		log:   log,
		views: newViewTable(),
	}
	f.sids.restore(log.newest())
	f.followIndexLocked()
	f.closing, f.beginClose = context.WithCancel(context.Background())
	f.stopped, f.stop = context.WithCancel(context.Background())
	f.close = sync.OnceValue(f.shutDown)
	return f
}

// Stream returns the sending side of a SID. It costs nothing until it is used.
// A SID that has ended cannot be used again, since clients remember its end.
func (f *Feed) Stream(sid uint64) *Stream {
	return &Stream{sid: sid, opts: f.opts, to: f}
}

// current implements publisher. A SID that ended lately still has its last state.
func (f *Feed) current(sid uint64) *state {
	f.mu.Lock()
	defer f.mu.Unlock()
	if e := f.sids.ended[sid]; e != nil {
		if summary := e.side.ending[0]; summary.Kind == KindDoc {
			return f.opts.stateOfDoc(summary.Payload)
		}
	}
	return f.sids.stateOf(sid)
}

// withSender implements publisher.
func (f *Feed) withSender(use func(*sender)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	use(f.sids)
}

// isStored implements publisher.
func (f *Feed) isStored() bool { return f.journal != nil || f.shared != nil }

// OpenSIDs returns the SIDs that have begun and not ended, in order. After a
// crash, they include those that were left open, for the application to end.
func (f *Feed) OpenSIDs() []uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.sids.openSIDs()
}

// Stats returns the figures as they are now.
func (f *Feed) Stats() FeedStats {
	f.mu.Lock()
	defer f.mu.Unlock()
	stats := f.stats
	stats.Frames = int64(f.log.head().position)
	stats.Retained = stats.Frames - int64(f.log.oldest().at.position)
	stats.OpenSIDs = len(f.sids.open)
	return stats
}

// Close refuses further frames, waits until each client has those that it lacks,
// and disconnects it. Followers will try to come back.
//
// Close waits for as long as bytes move. It returns an error if it gave up on a
// client that took nothing for [Options.Timeout], or if a connection broke in the
// middle of a transfer. It is no error that a client leaves by itself, or that
// the context which it is served with ends: that is how to cut Close short.
func (f *Feed) Close() error { return f.close() }

// shutDown does the work of Close.
func (f *Feed) shutDown() error {
	f.stopPublishing()
	f.stopExpiry()
	clientErr := f.waitForClients()
	if f.journal == nil {
		return clientErr
	}
	journalErr := f.journal.close()
	return cmp.Or(journalErr, clientErr)
}

// stopPublishing refuses further frames. Once it returns, the log grows no more.
func (f *Feed) stopPublishing() {
	if f.shared != nil {
		f.beginClose()
		f.shared.close()
	} else {
		// A frame on its way to the disk has to reach the log before subscribers take that for complete.
		_ = f.turn.Lock(context.Background()) // that context never ends
		defer f.turn.Unlock()
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	f.beginClose()
	f.logGrew.Broadcast()
	for q := range f.views.clients {
		q.changed.Broadcast()
	}
}

// disconnectWait is longer than any transport's goodbye.
const disconnectWait = 15 * time.Second

// waitForClients waits until every client of a closing feed has gone.
func (f *Feed) waitForClients() error {
	f.mu.Lock()
	defer f.mu.Unlock()

	// This wait needs no limit: each subscriber gives up by itself on a client that has stalled.
	noneServed := func() bool { return f.served == 0 }
	_ = f.clientLeft.WaitUntil(context.Background(), &f.mu, noneServed)

	ctx, cancel := context.WithTimeout(context.Background(), disconnectWait)
	defer cancel()
	allGone := func() bool { return f.stats.Clients == 0 }
	if err := f.clientLeft.WaitUntil(ctx, &f.mu, allGone); err != nil {
		return fmt.Errorf("gs1: %d clients are stuck in a write that cannot be interrupted", f.stats.Clients)
	}

	if f.unserved > 0 {
		return fmt.Errorf("gs1: %d clients may lack the last frames: %w", f.unserved, f.unservedCause)
	}
	return nil
}
