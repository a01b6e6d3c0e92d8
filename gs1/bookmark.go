package gs1

// A bookmark is a follower's place in a feed. A cursor comes only after each
// batch, so a connection that resumes from it repeats the frames that came
// after. The bookmark counts those by SID, and so drops exactly the repeats.
type bookmark struct {
	cursor string
	since  map[uint64]overlap
	limit  int // on len(since), against a server that sends no cursors

	resuming bool // this connection asked to resume from a cursor
	waiting  bool // and the feed, not yet aware of that, is serving it as new
}

type overlap struct {
	had     int    // frames delivered since the cursor
	seen    int    // those of them that this connection has brought
	highest uint64 // of their seqs
}

func newBookmark(opts *Options) *bookmark {
	return &bookmark{cursor: opts.Cursor, since: map[uint64]overlap{}, limit: opts.MaxSIDs}
}

func (b *bookmark) reconnect() {
	b.resuming, b.waiting = b.cursor != "", false
	for sid, o := range b.since {
		o.seen = 0
		b.since[sid] = o
	}
}

// admit reports whether to act on a frame, which is c if it is a control event.
func (b *bookmark) admit(f *Frame, c control) bool {
	switch {
	case c.Type == typeJoined || c.Type == typeResumed:
		b.waiting = c.Type == typeJoined && b.resuming
	case b.waiting:
		return false
	case c.Type == typeReset && c.SID == nil:
		// Until the next cursor, there is no place to resume from.
		b.cursor = cursor{}.String()
		clear(b.since)
	case c.Type == typeReset:
		delete(b.since, *c.SID)
	case f.SID != ControlSID:
		return b.fresh(f)
	}
	return true
}

func (b *bookmark) fresh(f *Frame) bool {
	o, known := b.since[f.SID]
	o.seen++
	fresh := o.seen > o.had || f.Seq > o.highest
	if fresh {
		o.had, o.highest = o.seen, max(o.highest, f.Seq)
	}
	if known || len(b.since) < b.limit {
		b.since[f.SID] = o
	}
	return fresh
}

// move sets the cursor, which covers all that this connection has brought.
func (b *bookmark) move(to string) {
	b.cursor = to
	for sid, o := range b.since {
		if o.had, o.seen = o.had-o.seen, 0; o.had > 0 {
			b.since[sid] = o
		} else {
			delete(b.since, sid)
		}
	}
}
