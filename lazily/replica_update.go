package lazily

import "context"

// The methods in this file are all the ways in which a Replica changes. Its own goroutines
// call them, and each wakes only those whom its change concerns.

// beginSession makes s the Replica's connection.
func (r *Replica) beginSession(s *session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.session = s
	r.outbox.reset()

	// The producer may have restarted, and be at the same epoch with another graph.
	r.receiver.waiting = !r.opts.Lenient
	r.receiver.requested = false
	if r.opts.Lenient {
		r.markSyncedLocked(s)
		r.announceLivenessLocked()
	}
}

// endSession leaves the Replica without a connection.
func (r *Replica) endSession(s *session) {
	r.mu.Lock()
	defer r.mu.Unlock()
	wasLive := r.liveLocked()
	r.session = nil
	close(s.ended)
	if wasLive {
		r.announceLivenessLocked()
	}
}

// apply feeds the Receiver what has arrived on a session.
func (r *Replica) apply(s *session, a *arrival) Step {
	r.mu.Lock()
	defer r.mu.Unlock()
	wasLive := r.liveLocked()

	step := r.feedLocked(a)
	if step.Applied {
		s.hasApplied = true
		r.makeReadyLocked(s, readyForAll)
	}

	changedGraph := false
	switch {
	case step.Applied && a.message.Snapshot != nil:
		r.stats.Snapshots++
		r.stats.Blobs += int64(a.blobs)
		r.markSyncedLocked(s)
		r.snapshotApplied.Broadcast()
		changedGraph = true
	case step.Applied:
		r.stats.Deltas++
		r.stats.Blobs += int64(a.blobs)
		// A Delta has no ops if it changed only what this peer may not read.
		changedGraph = len(a.message.Delta.Ops) > 0
	case step.Reply != nil:
		r.stats.Gaps++
	}

	if r.liveLocked() != wasLive {
		r.announceLivenessLocked()
	} else if changedGraph {
		r.wakeObserversLocked()
	}
	return step
}

// feedLocked gives the Receiver a message, or tells it of the loss of one.
func (r *Replica) feedLocked(a *arrival) Step {
	if !a.lost {
		return r.receiver.apply(a.message)
	}
	if a.message.Snapshot != nil {
		r.receiver.requested = false // The answer to that request is what was lost.
	}
	return r.receiver.Gap()
}

// makeReady lets more writes through to a session.
func (r *Replica) makeReady(s *session, level readiness) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.makeReadyLocked(s, level)
}

func (r *Replica) makeReadyLocked(s *session, level readiness) {
	if level > s.readiness {
		s.readiness = level
		r.writable.Broadcast()
	}
}

// markSyncedLocked notes that a connection has brought a graph.
func (r *Replica) markSyncedLocked(s *session) {
	if s.synced {
		return
	}
	s.synced = true
	r.stats.Connects++
}

// announceLivenessLocked is for when the Replica has become live, or has ceased to be.
func (r *Replica) announceLivenessLocked() {
	if r.liveLocked() {
		r.becameLive.Broadcast()
	}
	r.wakeObserversLocked()
}

// end records why the Replica has ended, and wakes everyone. If the Replica was
// stopped already, the reason for that counts and err does not.
func (r *Replica) end(err error) {
	r.stop(err)

	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = context.Cause(r.ctx)
	close(r.stopped)
}
