package gs1

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"sync"
	"time"
)

// A Feed publishes streams to any number of clients, who come and go. It keeps
// each SID's state and a bounded log of the latest frames.
//
// A new client gets all that the log has. A returning one gets what it missed,
// once and in order. One that the log has left behind is told so, and gets the
// current states. Publishing never waits for a client.
//
// Serve it with [Feed.Serve], [Feed.ServeConn] or package gs1http, and read it
// with a [Follower]. A Feed is safe for concurrent use.
type Feed struct {
	opts   *Options
	shared *sharing // or nil

	closing    context.Context // ends when no more frames are taken
	beginClose context.CancelFunc
	stopped    context.Context // ends to cut every client off
	stop       context.CancelFunc
	close      func() error

	mu      sync.Mutex
	changed signal // the log has grown, or will not any more
	left    signal // a client has
	sids    *sender
	log     *replayLog
	stats   FeedStats

	served   int   // the clients that are not being disconnected
	unserved int   // the clients that Close could not give every frame
	whyNot   error // of the first of those
}

// FeedStats describe a [Feed].
type FeedStats struct {
	// Frames counts those published, by earlier runs on disk too, and Retained those still in the log.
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
	log, _ := newReplayLog(o, nil, nil) // only a journal can fail
	return newFeed(o, log)
}

// OpenFeed returns a Feed that also keeps its log in a folder, which it creates
// if need be. Opened again, even after a crash, it has each SID's seq and state,
// and its clients resume. On Unix, a second user of the folder is refused.
func OpenFeed(dir string, opts *Options) (*Feed, error) {
	o := opts.withDefaults()
	j, segments, err := openJournal(dir, o)
	if err != nil {
		return nil, err
	}
	log, err := newReplayLog(o, segments, j)
	if err != nil {
		return nil, cmp.Or(err, j.close())
	}
	return newFeed(o, log), nil
}

func newFeed(opts *Options, log *replayLog) *Feed {
	f := &Feed{opts: opts, sids: newFeedSender(opts), log: log}
	f.sids.restore(log.last().snapshot, log.last().frames)
	f.closing, f.beginClose = context.WithCancel(context.Background())
	f.stopped, f.stop = context.WithCancel(context.Background())
	f.close = sync.OnceValue(f.shutDown)
	return f
}

// Stream returns the sending side of a SID. It costs nothing until it is used.
// A SID that has ended cannot be used again, since clients remember its end.
func (f *Feed) Stream(sid uint64) *Stream { return &Stream{sid, f.opts, f} }

func (f *Feed) current(sid uint64) *state {
	f.mu.Lock()
	defer f.mu.Unlock()
	if e := f.sids.ended[sid]; e != nil && e.side.ending[0].Kind == KindDoc {
		return f.opts.stateOfDoc(e.side.ending[0].Payload)
	}
	return f.sids.stateOf(sid)
}

func (f *Feed) publish(ctx context.Context, sid uint64, compose composer) error {
	if f.shared != nil {
		return f.share(ctx, func() (Frame, error) {
			frame, _, err := f.sids.prepare(sid, compose)
			return frame, err
		})
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	frame, next, err := f.sids.prepare(sid, compose)
	if err == nil {
		err = f.append(frame)
	}
	if err == nil {
		f.sids.commit(&frame, next)
	}
	return err
}

// Relay publishes a copy of a frame that was numbered elsewhere, unchanged. The
// feed follows the SID's state as a receiver would, and leaves faults for its
// clients to report.
func (f *Feed) Relay(ctx context.Context, frame Frame) error {
	if err := cmp.Or(context.Cause(ctx), f.opts.checkPayload(frame.SID, frame.Payload)); err != nil {
		return err
	}
	if frame = frame.Clone(); f.shared != nil {
		return f.share(ctx, func() (Frame, error) { return frame, f.sids.admit(frame.SID) })
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.sids.admit(frame.SID); err != nil {
		return err
	}
	next, counts := f.sids.examine(&frame)
	err := f.append(frame)
	if err == nil && counts {
		f.sids.commit(&frame, next)
	}
	return err
}

func (f *Feed) append(frame Frame) error {
	if f.closing.Err() != nil {
		return errFeedClosed
	}
	defer f.changed.notify()
	return f.log.append(frame, f.sids.snapshot)
}

// Stats returns the figures as they are now.
func (f *Feed) Stats() FeedStats {
	f.mu.Lock()
	defer f.mu.Unlock()
	stats := f.stats
	stats.Frames, stats.OpenSIDs = int64(f.log.head().position), len(f.sids.open)
	stats.Retained = stats.Frames - int64(f.log.segments[0].first)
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

func (f *Feed) shutDown() error {
	if s := f.shared; s != nil {
		f.beginClose()
		s.end(errFeedClosed)
		s.running.Wait()
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.beginClose()
	f.changed.notify()
	err := f.waitForClientsLocked()
	if f.log.journal != nil {
		return cmp.Or(f.log.journal.close(), err)
	}
	return err
}

// disconnectWait is longer than any transport's goodbye.
const disconnectWait = 15 * time.Second

// waitForClientsLocked waits until every client of a closing feed has gone.
func (f *Feed) waitForClientsLocked() error {
	// Each subscriber gives up by itself on a client that has stalled.
	_ = f.left.waitUntil(context.Background(), &f.mu, func() bool { return f.served == 0 })

	ctx, cancel := context.WithTimeout(context.Background(), disconnectWait)
	defer cancel()
	if f.left.waitUntil(ctx, &f.mu, func() bool { return f.stats.Clients == 0 }) != nil {
		return fmt.Errorf("gs1: %d clients are stuck in a write that cannot be interrupted", f.stats.Clients)
	}
	if f.unserved > 0 {
		return fmt.Errorf("gs1: %d clients may lack the last frames: %w", f.unserved, f.whyNot)
	}
	return nil
}
