package gs1

// A logReader decides what one client of a feed is sent next. The feed's mutex
// guards its fields, and its methods take that.
type logReader struct {
	feed *Feed
	view *viewQueue // nil if the client may see every SID

	position uint64   // in the log, once the client has all that was read
	catchUp  *catchUp // comes before any frame of the log, or is nil
	resync   sidSet   // the SIDs whose docs the client waits for
	// renewed has the SIDs whose docs the client gets after each append to a string, with the seq of the last such append.
	renewed map[uint64]uint64

	owesCaughtUp bool
	joinedAt     uint64 // the head of the log when the client came
	resumedAt    uint64 // the position that a view's client has resumed from, or 0
}

// newLogReader returns a reader of what a view may see, or of all if view is nil. The caller must close it.
func newLogReader(f *Feed, view *View) *logReader {
	r := &logReader{feed: f, resync: sidSet{}}
	if view != nil {
		f.mu.Lock()
		defer f.mu.Unlock()
		r.view = f.views.connect(view)
	}
	return r
}

func (r *logReader) close() {
	r.feed.mu.Lock()
	defer r.feed.mu.Unlock()
	r.endCatchUpLocked()
	if r.view != nil {
		r.feed.views.disconnect(r.view)
	}
}

// maySeeLocked reports whether the client may be sent anything of a SID.
func (r *logReader) maySeeLocked(sid uint64) bool {
	if sid == ControlSID || r.feed.log.index.isForgotten(sid) {
		return false
	}
	return r.view == nil || r.view.audience.sids[sid]
}

// wantDoc notes that the client has asked for a SID's doc.
func (r *logReader) wantDoc(sid uint64) {
	r.feed.mu.Lock()
	defer r.feed.mu.Unlock()
	if len(r.resync) < r.feed.opts.MaxSIDs && r.maySeeLocked(sid) {
		r.resync[sid] = true
	}
}

// renewDocs has the client sent a doc whenever one of the SIDs has had text appended.
//
// That is for a Follower on SSE that predates the CaughtUp event. It cannot apply an append, and
// asks for a SID's doc only once on each connection, so it would otherwise stay behind for good.
func (r *logReader) renewDocs(sids []uint64) {
	r.feed.mu.Lock()
	defer r.feed.mu.Unlock()
	r.renewed = map[uint64]uint64{}
	for _, sid := range sids[:min(len(sids), maxDialedResyncs)] {
		r.renewed[sid] = 0
	}
}

// wantRenewedDocsLocked notes which of the renewed docs are due.
func (r *logReader) wantRenewedDocsLocked() {
	sids := r.feed.sids
	for sid, renewedAfter := range r.renewed {
		if sids.stateOf(sid) == nil {
			continue
		}
		if lastAppend := sids.open[sid].side.lastAppend; lastAppend > renewedAfter {
			r.renewed[sid] = lastAppend
			r.resync[sid] = true
		}
	}
}

// tellCaughtUp has a CaughtUp event follow what the feed had when the client came.
func (r *logReader) tellCaughtUp() {
	r.feed.mu.Lock()
	defer r.feed.mu.Unlock()
	r.owesCaughtUp = true
}

// seek moves the client to the cursor from, or as near as the log allows, and fills
// b with what it gets first. If tellCaughtUp is set, a CaughtUp event will follow.
func (r *logReader) seek(b *batch, from string, tellCaughtUp bool) {
	r.feed.mu.Lock()
	defer r.feed.mu.Unlock()
	r.endCatchUpLocked()
	r.owesCaughtUp = tellCaughtUp || from == CursorLatest
	r.joinedAt = r.feed.log.head().position
	r.resumedAt = 0
	if r.view != nil {
		r.view.clear()
	}

	switch from {
	case "":
		r.startAsNewLocked(b)
	case CursorLatest:
		r.skipAheadLocked(b, reasonNone)
	default:
		r.resumeLocked(b, from)
	}
}

// startAsNewLocked starts a client on all that the log has.
func (r *logReader) startAsNewLocked(b *batch) {
	oldest := r.feed.log.oldest()
	r.position = oldest.at.position
	b.after = r.feed.log.cursorAt(r.position)

	switch {
	case r.view != nil:
		r.view.startAll(b, r.feed.log)
	case r.position > 0:
		r.beginCatchUpLocked(b, reasonLate, &snapshot{frames: oldest.snapshot, at: b.after})
	}
}

// resumeLocked starts a client on the frames after its cursor.
func (r *logReader) resumeLocked(b *batch, from string) {
	log := r.feed.log
	at, ok := parseCursor(from)
	if !ok {
		r.skipAheadLocked(b, reasonInvalid)
		return
	}

	reason := log.check(at)
	if reason == reasonExpired && r.view != nil && at.run != 0 && r.view.missesNothing(log, at.position) {
		reason = reasonNone // the log has dropped only the frames of others
	}
	if reason != reasonNone {
		r.skipAheadLocked(b, reason)
		return
	}

	r.position = at.position
	b.after = at
	if r.view != nil {
		r.resumedAt = at.position
		r.view.resume(b, log, at.position)
	}
}

// next fills b with what the client gets next. If that is nothing, more is closed
// once there may be something, and is nil if there never will be.
//
// docs answer the client's requests, and are to be sent after b. They come only as
// the client reaches the head of the log, since a doc of the current state must not
// be followed by older patches.
func (r *logReader) next(b *batch) (docs []Frame, more <-chan struct{}) {
	f := r.feed
	f.mu.Lock()
	defer f.mu.Unlock()

	if r.catchUp != nil {
		r.readCatchUpLocked(b)
		return nil, alwaysReady
	}
	if ok := r.readLogLocked(b); !ok {
		b.clear()
		r.skipAheadLocked(b, reasonExpired)
		return nil, alwaysReady
	}

	if r.owesCaughtUp && len(r.resync) == 0 && r.hasAllBeforeLocked(r.joinedAt) {
		r.owesCaughtUp = false
		b.addInPlace(control{Type: typeCaughtUp}.frame())
	}
	if !r.hasAllBeforeLocked(f.log.head().position) {
		return nil, alwaysReady
	}
	r.wantRenewedDocsLocked()
	for _, sid := range r.resync.takeAll() {
		if r.maySeeLocked(sid) {
			docs = append(docs, r.resyncLocked(sid)...)
		}
	}

	switch {
	case len(b.frames) > 0 || len(docs) > 0 || r.owesCaughtUp:
		return docs, alwaysReady
	case f.closing.Err() != nil:
		return nil, nil
	case r.view != nil:
		return nil, r.view.changed.Next()
	}
	return nil, f.logGrew.Next()
}

// alwaysReady is a channel that never blocks a receiver.
var alwaysReady = func() <-chan struct{} {
	ch := make(chan struct{})
	close(ch)
	return ch
}()

// readLogLocked fills b with the client's next frames. It reports false if the log has dropped some of them.
func (r *logReader) readLogLocked(b *batch) bool {
	log := r.feed.log
	if r.view != nil {
		ok := r.view.read(b, log)
		r.position = b.after.position
		return ok
	}
	if r.position < log.oldest().at.position {
		return false
	}

	for _, f := range log.from(r.position) {
		if b.isFull() {
			break
		}
		r.position++
		if f.SID == erased.SID && f.Kind == erased.Kind {
			b.weight += weigh(f) // so that a long stretch of them does not hold the feed's mutex
			continue
		}
		b.add(f, log.cursorAt(r.position))
	}
	b.moveTo(log.cursorAt(r.position))
	return true
}

// hasAllBeforeLocked reports whether all the client's frames before a position have been read.
func (r *logReader) hasAllBeforeLocked(position uint64) bool {
	if r.view == nil {
		return r.position >= position
	}
	next, ok := r.view.next()
	return !ok || next.key >= position
}

// passOverOthers moves a client that has all of its view to the head of the log. That keeps
// the cursor of an idle one fresh enough to resume from, even after a restart.
func (r *logReader) passOverOthers(b *batch) {
	if r.view == nil {
		return
	}
	r.feed.mu.Lock()
	defer r.feed.mu.Unlock()
	if r.catchUp == nil && r.view.isIdle() {
		b.moveTo(r.feed.log.head())
	}
}

// resyncLocked returns the frames that answer a request for a SID's doc.
func (r *logReader) resyncLocked(sid uint64) []Frame {
	summary := r.feed.sids.summarize(sid)
	noState := resetSIDFrame(reasonNoState, sid)
	if len(summary) == 0 {
		return []Frame{noState}
	}

	// A client that returns to a larger view asks before it knows what the log
	// will bring. It has to get the SID's final frame, and only once.
	last := summary[len(summary)-1]
	mayLackEnd := last.Final && r.resumedAt > 0
	var sent *Frame
	if mayLackEnd {
		sent = r.feed.log.lastFrom(sid, r.resumedAt)
	}

	switch {
	case sent != nil && sent.Final && sent.Kind == KindDoc:
		return nil
	case summary[0].Kind == KindDoc:
		return append([]Frame{resetSIDFrame(reasonResync, sid)}, summary...)
	case mayLackEnd && sent == nil:
		return []Frame{last, noState} // in this order, a client that is cut off in between asks again
	}
	return []Frame{noState}
}
