package gs1

import "github.com/triwire/triwire/internal/wake"

// A viewQueue is what one client of a view has yet to be sent. It holds one position
// for each SID with frames to send, however many those are, and merges them into the
// order of the log. The feed's mutex guards it.
type viewQueue struct {
	audience *audience
	changed  wake.Event

	unread map[uint64]uint64 // the position of each SID's next frame, if it has one
	order  sidHeap           // of the same, and of some that are out of date

	added, removed sidSet // since the last read
	overtaken      bool   // the log has started anew
}

func newViewQueue(a *audience) *viewQueue {
	return &viewQueue{audience: a, unread: map[uint64]uint64{}, added: sidSet{}, removed: sidSet{}}
}

// clear empties the queue, for a client that starts from another place.
func (q *viewQueue) clear() {
	clear(q.unread)
	clear(q.added)
	clear(q.removed)
	q.order = nil
	q.overtaken = false
}

func (q *viewQueue) isIdle() bool {
	return len(q.unread) == 0 && len(q.added) == 0 && !q.overtaken
}

// noteFrame takes the position of a new frame of one of the view's SIDs.
func (q *viewQueue) noteFrame(sid, position uint64) {
	if _, isBehind := q.unread[sid]; !isBehind {
		q.setUnread(sid, position)
		q.changed.Broadcast()
	}
}

func (q *viewQueue) noteAdded(sid uint64) {
	q.added[sid] = true
	q.changed.Broadcast()
}

func (q *viewQueue) noteRemoved(sid uint64) {
	delete(q.unread, sid)
	if q.added[sid] {
		delete(q.added, sid) // the client has not heard of it
		return
	}
	q.removed[sid] = true
	q.changed.Broadcast()
}

func (q *viewQueue) noteOvertaken() {
	q.overtaken = true
	q.changed.Broadcast()
}

func (q *viewQueue) setUnread(sid, position uint64) {
	q.unread[sid] = position
	q.order.push(keyedSID{key: position, sid: sid})
}

// readFrom has a SID go on with its first frame at or after a position.
func (q *viewQueue) readFrom(t *track, position uint64) {
	if first, ok := t.firstFrom(position); ok {
		q.setUnread(t.sid, first)
	} else {
		delete(q.unread, t.sid)
	}
}

// next returns the SID whose next frame is the oldest, with the position of that as its key.
func (q *viewQueue) next() (_ keyedSID, ok bool) {
	for len(q.order) > 0 {
		first := q.order.first()
		if position, ok := q.unread[first.sid]; ok && position == first.key {
			return first, true
		}
		q.order.pop()
	}
	return keyedSID{}, false
}

// startAll queues all that the log has of the view, for a new client.
func (q *viewQueue) startAll(b *batch, log *replayLog) {
	for _, sid := range q.audience.sids.sorted() {
		if t := log.index.tracks[sid]; t != nil && t.isInLog() {
			q.start(b, t)
		}
	}
}

// start queues all that the log has of a SID. If its start is lost, that goes into b as a gap and a doc.
func (q *viewQueue) start(b *batch, t *track) {
	if t.lostBefore > 0 {
		b.addInPlace(resetSIDFrame(reasonLate, t.sid))
	}
	for _, f := range t.start {
		if f.Kind != KindAck { // in a snapshot, an ack stands for a SID without state
			b.addInPlace(f)
		}
	}
	q.readFrom(t, 0)
}

// missesNothing reports whether the log has every frame of the view from a position on.
func (q *viewQueue) missesNothing(log *replayLog, position uint64) bool {
	if position < log.index.since {
		return false
	}
	for sid := range q.audience.sids {
		if t := log.index.tracks[sid]; t != nil && !t.forgotten && t.lostBefore > position {
			return false
		}
	}
	return true
}

// resume queues the view's frames from a position on. The view may have changed while the client
// was away, or be another server's, so b gets a list from which the client sees what it lacks.
func (q *viewQueue) resume(b *batch, log *replayLog, position uint64) {
	for _, sid := range q.audience.sids.sorted() {
		t := log.index.tracks[sid]
		if t == nil || !t.isInLog() {
			continue
		}
		if seq, ok := log.seqBefore(t, position); ok {
			b.addInPlace(visibleFrame(sid, &seq))
		} else {
			b.addInPlace(visibleFrame(sid, nil))
		}
		q.readFrom(t, position)
	}
	b.addInPlace(control{Type: typeVisibleEnd}.frame())
}

// read fills b with the client's next frames. It reports false if the log has dropped some of them.
func (q *viewQueue) read(b *batch, log *replayLog) bool {
	if q.overtaken {
		return false
	}
	q.readChanges(b, log)

	for !b.isFull() {
		next, ok := q.next()
		if !ok {
			b.moveTo(log.head())
			return true
		}
		if next.key < log.oldest().at.position {
			return false
		}

		// The frames of a SID that was added may lie before the client's place, which never goes back.
		after := b.after
		if next.key >= after.position {
			after = log.cursorAt(next.key + 1)
		}
		b.add(*log.at(next.key), after)
		q.order.pop()
		q.readFrom(log.index.tracks[next.sid], next.key+1)
	}
	return true
}

// readChanges tells the client of the SIDs that were removed, and starts those that were added.
func (q *viewQueue) readChanges(b *batch, log *replayLog) {
	for _, sid := range q.removed.takeAll() {
		b.addInPlace(removedFrame(sid))
	}
	for _, sid := range q.added.takeAll() {
		t := log.index.tracks[sid]
		if t == nil || !t.isInLog() {
			continue
		}
		if t.lostBefore == 0 {
			// A client that has had the SID before, and does not know Removed, would take its frames for repeats.
			b.addInPlace(resetSIDFrame(reasonResync, sid))
		}
		q.start(b, t)
	}
}
