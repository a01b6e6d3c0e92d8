package gs1

// A snapshot is the frames that stand for a feed up to a place in its log.
type snapshot struct {
	frames  []Frame
	at      cursor
	readers int // the clients that are being sent it
}

// A catchUp is a snapshot on its way to one client, a batch at a time. Until its
// end, the client has no place to resume from.
type catchUp struct {
	*snapshot
	reason string // of the gap, or reasonNone if the client asked to start here
	sent   int    // of the frames
}

// largeSnapshot is the number of frames from which clients share a snapshot that is a little old.
const largeSnapshot = 1024

// skipAheadLocked takes the client to the current states. With a reason, that is over a gap.
func (r *logReader) skipAheadLocked(b *batch, reason string) {
	f := r.feed
	if reason != reasonNone {
		f.stats.Gaps++
	}
	clear(r.resync) // the snapshot has every doc

	if r.view == nil {
		r.beginCatchUpLocked(b, reason, f.currentSnapshotLocked())
		return
	}
	r.view.clear()
	r.resumedAt = 0
	own := &snapshot{at: f.log.head()}
	for _, sid := range r.view.audience.sids.sorted() {
		own.frames = append(own.frames, f.sids.summarize(sid)...)
	}
	r.beginCatchUpLocked(b, reason, own)
}

// currentSnapshotLocked returns a snapshot of every SID. So that a slow client does not
// cost a list of them all, that is one which is being sent already, if that is recent.
func (f *Feed) currentSnapshotLocked() *snapshot {
	head := f.log.head()
	if s := f.sending; s != nil && f.log.check(s.at) == reasonNone {
		age := head.position - s.at.position
		isRecent := len(s.frames) >= largeSnapshot && age <= uint64(len(s.frames))
		if age == 0 || isRecent {
			return s
		}
	}
	f.sending = &snapshot{frames: f.sids.snapshot(), at: head}
	return f.sending
}

// beginCatchUpLocked fills b with the start of a snapshot.
func (r *logReader) beginCatchUpLocked(b *batch, reason string, s *snapshot) {
	s.readers++
	r.catchUp = &catchUp{snapshot: s, reason: reason}
	r.position = s.at.position

	b.after = cursor{}
	if reason != reasonNone {
		b.addInPlace(resetFrame(reason))
	}
	r.readCatchUpLocked(b)
}

// readCatchUpLocked fills b with the next frames of the snapshot.
func (r *logReader) readCatchUpLocked(b *batch) {
	c := r.catchUp
	for ; c.sent < len(c.frames) && !b.isFull(); c.sent++ {
		f := c.frames[c.sent]
		switch {
		case !r.maySeeLocked(f.SID):
			continue
		case c.reason == reasonNone && !hasState(c.frames, c.sent):
			if r.view != nil {
				b.addInPlace(visibleFrame(f.SID, &f.Seq))
			}
		case f.Kind == KindAck:
			b.addInPlace(resetSIDFrame(c.reason, f.SID))
		default:
			b.addInPlace(f)
		}
	}

	if c.sent == len(c.frames) {
		b.moveTo(c.at)
		r.endCatchUpLocked()
	}
}

// hasState reports whether frame i of a snapshot is of a SID with a state. Such a SID
// has a doc, and perhaps its final frame after that. Any other has an ack in the doc's place.
func hasState(snapshot []Frame, i int) bool {
	if i > 0 && snapshot[i-1].SID == snapshot[i].SID {
		i--
	}
	return snapshot[i].Kind == KindDoc
}

// endCatchUpLocked lets go of the snapshot, if the client is being sent one.
func (r *logReader) endCatchUpLocked() {
	if r.catchUp == nil {
		return
	}
	s := r.catchUp.snapshot
	r.catchUp = nil
	s.readers--
	if s.readers == 0 && r.feed.sending == s {
		r.feed.sending = nil
	}
}
