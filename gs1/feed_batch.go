package gs1

// A batch is frames for one client, and its place once it has them.
type batch struct {
	frames []Frame
	after  cursor
	kind   batchKind
}

// A batchKind says how a client's place moves in the course of a batch.
type batchKind uint8

const (
	batchOfLog     batchKind = iota // each frame is one position on
	batchInPlace                    // the place is the same throughout
	batchOfCatchUp                  // there is no place to resume from until the end
)

// cursorAfter returns the client's place once it has frame i.
func (b *batch) cursorAfter(i int) cursor {
	remaining := uint64(len(b.frames) - 1 - i)
	switch {
	case b.kind == batchOfLog:
		return cursor{run: b.after.run, position: b.after.position - remaining}
	case b.kind == batchOfCatchUp && remaining > 0:
		return cursor{}
	}
	return b.after
}

// catchUpBatch returns a Reset, and then a snapshot that brings a client to the place after.
func catchUpBatch(reason string, snapshot []Frame, after cursor) batch {
	frames := make([]Frame, 0, 1+len(snapshot))
	frames = append(frames, resetFrame(reason))
	for _, f := range snapshot {
		if f.Kind == KindAck { // in a snapshot, an ack stands for a SID without state
			f = resetSIDFrame(reason, f.SID)
		}
		frames = append(frames, f)
	}
	return batch{frames: frames, after: after, kind: batchOfCatchUp}
}

// firstBatch returns what a client gets first. from is its cursor, or empty if it is new.
func (f *Feed) firstBatch(from string) batch {
	f.mu.Lock()
	defer f.mu.Unlock()
	if from == "" {
		oldest := f.log.oldest()
		if oldest.at.position > 0 {
			return catchUpBatch(reasonLate, oldest.snapshot, oldest.at)
		}
		return batch{after: oldest.at}
	}

	at, ok := parseCursor(from)
	if !ok {
		return f.skipAheadLocked(reasonInvalid)
	}
	if reason := f.log.check(at); reason != "" {
		return f.skipAheadLocked(reason)
	}
	return batch{after: at}
}

// nextBatches returns what a client at a position gets next. If that is nothing, more
// is closed once there may be something, and is nil if there never will be.
//
// resync has the SIDs whose docs the client wants, and is emptied once they are
// among the batches. That is only as the client reaches the head of the log, since
// a doc of the current state must not be followed by older patches.
func (f *Feed) nextBatches(position uint64, resync sidSet) (batches []batch, more <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	frames, after, ok := f.log.read(position)
	if !ok {
		clear(resync) // the catch-up has every doc
		return []batch{f.skipAheadLocked(reasonExpired)}, nil
	}
	if len(frames) > 0 {
		batches = append(batches, batch{frames: frames, after: after, kind: batchOfLog})
	}

	if len(resync) > 0 && after.position == f.log.head().position {
		docs := batch{after: after, kind: batchInPlace}
		for _, sid := range resync.takeAll() {
			docs.frames = append(docs.frames, f.resyncLocked(sid)...)
		}
		batches = append(batches, docs)
	}

	if len(batches) > 0 || f.closing.Err() != nil {
		return batches, nil
	}
	return nil, f.logGrew.Next()
}

// skipAheadLocked returns the batch that takes a client over a gap, to the current states.
func (f *Feed) skipAheadLocked(reason string) batch {
	f.stats.Gaps++
	return catchUpBatch(reason, f.sids.snapshot(), f.log.head())
}

// resyncLocked returns the frames that answer a request for a SID's doc.
func (f *Feed) resyncLocked(sid uint64) []Frame {
	summary := f.sids.summarize(sid)
	if len(summary) == 0 || summary[0].Kind != KindDoc {
		return []Frame{resetSIDFrame(reasonNoState, sid)}
	}
	return append([]Frame{resetSIDFrame(reasonResync, sid)}, summary...)
}
