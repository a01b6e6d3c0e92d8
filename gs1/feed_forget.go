package gs1

import (
	"context"
	"slices"
	"sync"
	"time"
)

// expiryRetry is the pause after an ended SID could not be forgotten.
const expiryRetry = 5 * time.Second

// expiry forgets a feed's ended SIDs after Options.KeepEnded.
type expiry struct {
	running sync.WaitGroup // counts the timer from when it is set until its work is done

	// The feed's mutex guards these.
	due     sidHeap     // by the time of ending, in Unix nanoseconds; some are out of date
	timer   *time.Timer // is set while it waits or works
	enabled bool        // the feed is open, and has all that its storage has
}

// Forget takes a SID from every client and every view, and frees its state. It ends one
// that is open. Clients that had any of it get [ErrRemoved], and no other is sent any
// of it, whether by this feed, by this feed opened again, or by one that shares its log.
//
// Its frames stay on the disk or the broker until the log drops them. It is no error
// that the feed does not know the SID.
func (f *Feed) Forget(ctx context.Context, sid uint64) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err := f.forgetIf(ctx, sid, func(*track) bool { return true }); err != nil {
		return err
	}

	// A view may have a SID that never began, of which the log knows nothing.
	f.mu.Lock()
	defer f.mu.Unlock()
	f.views.removeEverywhere(sid)
	return nil
}

// forgetIf forgets a SID if shouldForget, which is called with f.mu held, says so.
func (f *Feed) forgetIf(ctx context.Context, sid uint64, shouldForget func(*track) bool) error {
	err := f.append(ctx, func() (stagedFrame, error) {
		t := f.log.index.tracks[sid]
		if t == nil || t.forgotten || !shouldForget(t) {
			return stagedFrame{}, errUnchanged
		}
		return stagedFrame{frame: removedFrame(sid)}, nil
	})
	if err == errUnchanged {
		return nil
	}
	return err
}

// storesEndings reports whether the times at which SIDs end have to outlive the process.
func (f *Feed) storesEndings() bool {
	return f.opts.KeepEnded > 0 && f.isStored()
}

// storeEnding adds to a stored log when a SID ended. If that fails, the SID is only
// kept for longer: whoever opens the log next counts from then.
func (f *Feed) storeEnding(ctx context.Context, sid uint64) {
	if !f.storesEndings() {
		return
	}
	err := f.append(ctx, func() (stagedFrame, error) {
		t := f.log.index.tracks[sid]
		if t == nil || !t.ended || t.forgotten || t.endRecord != nil {
			return stagedFrame{}, errUnchanged
		}
		return stagedFrame{frame: endedFrame(t)}, nil
	})
	if err != nil && err != errUnchanged {
		f.opts.Logger.Warn("gs1: cannot store when a SID ended", "sid", sid, "error", err)
	}
}

// snapshotLocked returns what starts a new segment: the frames that stand for
// everything so far, and then when each SID ended, if that is stored.
func (f *Feed) snapshotLocked() []Frame {
	frames := f.sids.snapshot()
	if !f.storesEndings() {
		return frames
	}

	frames = slices.Grow(frames, len(f.sids.ended))
	for sid := range f.sids.endedSIDs() {
		if t := f.log.index.tracks[sid]; t != nil && t.ended {
			frames = append(frames, endedFrame(t))
		}
	}
	return frames
}

// endedFrame returns the Ended event of a SID.
func endedFrame(t *track) Frame {
	if t.endRecord != nil {
		return Frame{SID: ControlSID, Kind: KindUI, Payload: t.endRecord}
	}
	return control{Type: typeEnded, SID: &t.sid, Time: t.endedAt}.frame()
}

// scheduleExpiryLocked has a SID that has ended forgotten in time.
func (f *Feed) scheduleExpiryLocked(sid uint64) {
	t := f.log.index.tracks[sid]
	if f.opts.KeepEnded <= 0 || t == nil || t.forgotten {
		return
	}
	f.expiry.due.push(keyedSID{key: expiryKey(t), sid: sid})
	f.setExpiryTimerLocked(0)
}

func expiryKey(t *track) uint64 { return uint64(max(t.endedAt.UnixNano(), 0)) }

// nextExpiryLocked returns the SID that is to be forgotten first, and how long that is from now.
func (f *Feed) nextExpiryLocked() (sid uint64, wait time.Duration, ok bool) {
	due := &f.expiry.due
	for len(*due) > 0 {
		first := due.first()
		t := f.log.index.tracks[first.sid]
		if t != nil && t.ended && !t.forgotten && expiryKey(t) == first.key {
			return first.sid, f.timeLeft(t), true
		}
		due.pop()
	}
	return 0, 0, false
}

// timeLeft returns how much longer an ended SID is kept.
func (f *Feed) timeLeft(t *track) time.Duration {
	return f.opts.KeepEnded - max(time.Since(t.endedAt), 0)
}

// setExpiryTimerLocked sets the timer for the next SID that is due, but for no less than atLeast.
func (f *Feed) setExpiryTimerLocked(atLeast time.Duration) {
	_, wait, ok := f.nextExpiryLocked()
	if !ok || !f.expiry.enabled || f.expiry.timer != nil {
		return
	}
	f.expiry.running.Add(1)
	f.expiry.timer = time.AfterFunc(max(wait, atLeast), func() {
		defer f.expiry.running.Done()
		f.expire(f.closing)
	})
}

// expire forgets the SIDs that are due, and sets the timer for the rest. A feed
// calls it as it opens, so that no client gets what fell due while it was closed.
func (f *Feed) expire(ctx context.Context) {
	var pause time.Duration
	if err := f.forgetExpired(ctx); err != nil && f.closing.Err() == nil {
		f.opts.Logger.Warn("gs1: cannot forget an ended SID yet", "error", err)
		pause = expiryRetry
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	f.expiry.timer = nil
	f.expiry.enabled = f.closing.Err() == nil
	f.setExpiryTimerLocked(pause)
}

func (f *Feed) forgetExpired(ctx context.Context) error {
	isDue := func(t *track) bool { return t.ended && f.timeLeft(t) <= 0 }
	for {
		f.mu.Lock()
		sid, wait, ok := f.nextExpiryLocked()
		f.mu.Unlock()
		if !ok || wait > 0 {
			return nil
		}
		if err := f.forgetIf(ctx, sid, isDue); err != nil {
			return err
		}
	}
}

// stopExpiry stops the timer of a closing feed, and waits for any work that it has begun.
func (f *Feed) stopExpiry() {
	f.mu.Lock()
	f.expiry.enabled = false
	if timer := f.expiry.timer; timer != nil && timer.Stop() {
		f.expiry.running.Done()
	}
	f.mu.Unlock()

	f.expiry.running.Wait()
}
