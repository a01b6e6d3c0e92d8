package gs1

// A roster is what a follower has been told of its view. When it resumes, the feed lists the SIDs
// that it may see, and so it finds those that were added or removed while it was away.
type roster struct {
	listed sidSet            // on this connection
	passed map[uint64]uint64 // the seq up to which each SID's frames are not expected

	start    string // the cursor that the follower was given, until it has moved on from there
	caughtUp bool   // on any connection
}

func newRoster(opts *Options) roster {
	return roster{listed: sidSet{}, passed: map[uint64]uint64{}, start: opts.Cursor}
}

// reconnect prepares for a connection that starts from a cursor.
func (r *roster) reconnect(cursor string) {
	clear(r.listed)
	if cursor != r.start {
		r.start = ""
	}
}

// repeatsEnd reports whether f is a final frame that came before, and comes again in answer to a request.
func (t *tracker) repeatsEnd(f *Frame) bool {
	if !f.Final || !t.following || f.Kind == KindAck {
		return false
	}
	e := t.ended[f.SID]
	return e != nil && e.seq == f.Seq && t.wanted[f.SID]
}

// noteRaw keeps as much of a frame that is not checked as a follower needs to compare with the list.
func (t *tracker) noteRaw(f *Frame) {
	if !t.following || f.Kind == KindAck {
		return
	}
	e := t.open[f.SID]
	if e == nil {
		if len(t.open) >= t.opts.MaxSIDs {
			return
		}
		e = t.ensureOpen(f.SID)
	}

	e.seq = f.Seq
	e.side.hasSeq = true
	if f.Kind == KindDoc {
		delete(t.wanted, f.SID)
	}
	if f.Final {
		t.end(f.SID, 1)
	}
}

// noteCaughtUp marks, the first time, that the application has had all that the feed had.
func (t *tracker) noteCaughtUp() {
	if t.roster.caughtUp {
		return
	}
	t.roster.caughtUp = true
	t.deliveries = append(t.deliveries, delivery{caughtUp: true})
}

// noteVisible takes a SID of the list. seq is the last before the follower's place, or nil.
func (t *tracker) noteVisible(sid uint64, seq *uint64) {
	r := &t.roster
	e := t.get(sid)
	if e != nil {
		r.listed[sid] = true
	}
	if seq == nil {
		return
	}

	passed, hasPassed := r.passed[sid]
	hasFrames := e != nil && e.side.hasSeq && e.seq >= *seq
	isExcused := hasPassed && passed >= *seq
	if hasFrames || isExcused {
		return
	}

	if hasPassed || len(r.passed) < t.opts.MaxSIDs {
		r.passed[sid] = *seq
	}
	if r.start != "" && !r.caughtUp && e == nil {
		return // the follower was started past these frames
	}
	t.missStart(sid)
}

// missStart reports that a SID has frames before the follower's place which never came, and asks for its doc.
func (t *tracker) missStart(sid uint64) {
	fault := &StreamError{
		Code:     ErrGap,
		SID:      sid,
		Reason:   "frames are missing: the SID was added to the view while the client was away",
		wholeSID: true,
	}
	if t.open[sid] == nil && len(t.open) >= t.opts.MaxSIDs {
		t.report(fault)
		return
	}

	e := t.ensureOpen(sid)
	e.side.hasSeq = false
	t.roster.listed[sid] = true
	t.fallBehind(e, fault)
}

// removeUnlisted takes the end of the list.
func (t *tracker) removeUnlisted() {
	unlisted := sidSet{}
	for _, entries := range []map[uint64]*entry[received]{t.open, t.ended} {
		for sid := range entries {
			if !t.roster.listed[sid] {
				unlisted[sid] = true
			}
		}
	}
	for _, sid := range unlisted.takeAll() {
		t.remove(sid)
	}
	clear(t.roster.listed)
}

// remove drops a SID that is gone for this client, and reports that if the application may have heard of it.
func (t *tracker) remove(sid uint64) {
	isKnown := t.get(sid) != nil || t.opts.Raw
	t.drop(sid)
	if isKnown {
		t.reportOfSID(ErrRemoved, sid, "the feed has forgotten the SID, or no longer lets this client see it")
	}
}
