package gs1

// A batch is frames for one client, and its place once it has them.
type batch struct {
	frames []Frame
	after  cursor
	kind   batchKind
}

type batchKind uint8

const (
	batchOfLog     batchKind = iota // each frame is one position on
	batchInPlace                    // the place is the same throughout
	batchOfCatchUp                  // there is no place to resume from until the end
)

// cursorAfter returns the client's place once it has frame i.
func (b *batch) cursorAfter(i int) cursor {
	left := uint64(len(b.frames) - 1 - i)
	switch {
	case b.kind == batchOfLog:
		return cursor{b.after.run, b.after.position - left}
	case b.kind == batchOfCatchUp && left > 0:
		return cursor{}
	}
	return b.after
}

// open returns what a client that comes with a cursor, or none, gets first.
func (f *Feed) open(text string) batch {
	f.mu.Lock()
	defer f.mu.Unlock()
	if text == "" {
		oldest := f.log.segments[0]
		start := cursor{oldest.run, oldest.first}
		if oldest.first > 0 {
			return catchUp(reasonLate, oldest.snapshot, start)
		}
		return batch{after: start}
	}
	at, ok := parseCursor(text)
	if !ok {
		return f.skipAhead(reasonInvalid)
	}
	if reason := f.log.check(at); reason != "" {
		return f.skipAhead(reason)
	}
	return batch{after: at}
}

// skipAhead takes a client over a gap, to the current states.
func (f *Feed) skipAhead(reason string) batch {
	f.stats.Gaps++
	return catchUp(reason, f.sids.snapshot(), f.log.head())
}

func catchUp(reason string, snapshot []Frame, at cursor) batch {
	frames := append(make([]Frame, 0, 1+len(snapshot)), control{Type: typeReset, Reason: reason}.frame())
	for _, f := range snapshot {
		if f.Kind == KindAck { // holds the place of a SID without state
			f = control{Type: typeReset, Reason: reason, SID: new(f.SID)}.frame()
		}
		frames = append(frames, f)
	}
	return batch{frames, at, batchOfCatchUp}
}

// resync answers a request for a doc.
func (f *Feed) resync(sid uint64) []Frame {
	summary := f.sids.summarize(sid)
	if len(summary) == 0 || summary[0].Kind != KindDoc {
		return []Frame{control{Type: typeReset, Reason: reasonNoState, SID: &sid}.frame()}
	}
	return append([]Frame{control{Type: typeReset, Reason: reasonResync, SID: &sid}.frame()}, summary...)
}

// next returns what a client at a position gets next. If that is nothing, more
// is closed once there may be something, and is nil if there never will be.
//
// The docs in resync are sent only as the client reaches the head of the log,
// since a doc of the current state must not be followed by older patches.
func (f *Feed) next(position uint64, resync sidSet) (batches []batch, more <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	frames, at, ok := f.log.read(position)
	if !ok {
		clear(resync)
		return []batch{f.skipAhead(reasonExpired)}, nil
	}
	if at.position += uint64(len(frames)); len(frames) > 0 {
		batches = append(batches, batch{frames, at, batchOfLog})
	}
	if len(resync) > 0 && at.position == f.log.head().position {
		docs := batch{after: at, kind: batchInPlace}
		for _, sid := range resync.takeAll() {
			docs.frames = append(docs.frames, f.resync(sid)...)
		}
		batches = append(batches, docs)
	}
	if len(batches) > 0 || f.closing.Err() != nil {
		return batches, nil
	}
	return nil, f.changed.next()
}
