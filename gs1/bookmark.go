package gs1

// A bookmark is a follower's place in a feed. A cursor comes only after each
// batch, so a connection that resumes from it repeats the frames that came
// after. The bookmark counts those by SID, and so drops exactly the repeats.
type bookmark struct {
	cursor string
	since  map[uint64]overlap // for each SID that has had frames since the cursor
	limit  int                // bounds len(since), against a server that sends no cursors

	// resuming is set if this connection asked to resume from a cursor.
	resuming bool
	// awaitingResume is set while the feed, which has not had that request yet,
	// serves the connection as new. Its frames are dropped meanwhile.
	awaitingResume bool
}

// An overlap counts the frames of one SID that came after the cursor.
type overlap struct {
	delivered int    // by any connection
	seen      int    // on this connection
	highest   uint64 // the highest seq that was delivered
}

func newBookmark(opts *Options) *bookmark {
	return &bookmark{
		cursor: opts.Cursor,
		since:  map[uint64]overlap{},
		limit:  opts.MaxSIDs,
	}
}

// reconnect prepares for a new connection, which starts from the cursor.
func (b *bookmark) reconnect() {
	b.resuming = b.cursor != ""
	b.awaitingResume = false
	for sid, o := range b.since {
		o.seen = 0
		b.since[sid] = o
	}
}

// admit reports whether to act on a frame. c is the control event in it, if any.
func (b *bookmark) admit(f *Frame, c control) bool {
	switch {
	case c.Type == typeJoined:
		b.awaitingResume = b.resuming
	case c.Type == typeResumed:
		b.awaitingResume = false
	case b.awaitingResume:
		return false
	case c.Type == typeReset && c.SID == nil:
		// Until the next cursor, there is no place to resume from.
		b.cursor = cursor{}.String()
		clear(b.since)
	case c.SID != nil && (c.Type == typeReset || c.Type == typeRemoved):
		delete(b.since, *c.SID)
	case f.SID != ControlSID:
		return b.count(f)
	}
	return true
}

// count records a frame of a stream, and reports whether it is new and not a repeat.
func (b *bookmark) count(f *Frame) (isNew bool) {
	o, known := b.since[f.SID]
	o.seen++
	isNew = o.seen > o.delivered || f.Seq > o.highest
	if isNew {
		o.delivered = o.seen
		o.highest = max(o.highest, f.Seq)
	}

	if known || len(b.since) < b.limit {
		b.since[f.SID] = o
	}
	return isNew
}

// move sets the cursor, which covers all that this connection has brought.
func (b *bookmark) move(to string) {
	b.cursor = to
	for sid, o := range b.since {
		// What only an earlier connection has brought is still to be repeated.
		o.delivered -= o.seen
		o.seen = 0
		if o.delivered > 0 {
			b.since[sid] = o
		} else {
			delete(b.since, sid)
		}
	}
}
