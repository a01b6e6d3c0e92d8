package gs1

import "context"

// A View is the SIDs of a [Feed] that some clients may see, such as those of one user.
// Nothing of any other SID reaches them, and other SIDs cost them nothing. A View
// starts empty, and is safe for concurrent use.
//
// Views are not stored or shared. Each process says for itself who may see what.
type View struct {
	feed *Feed
	name string
	own  *audience // of a view without a name
}

// View returns the view with a name, such as a user's. It costs nothing while it
// has no SIDs and no clients. [Options.OnFrame] is told the name.
//
// With an empty name, each call returns a new view, which the feed does not keep.
// That suits rights which belong to one request, such as those in its token.
func (f *Feed) View(name string) *View {
	v := &View{feed: f, name: name}
	if name == "" {
		v.own = newAudience(name)
	}
	return v
}

// Add lets the view's clients see the SIDs, which need not have begun. Those that
// are connected get all that the log has of each. One that is away, and has
// so missed the start of a SID, gets [ErrGap] and its state when it is back.
//
// A SID stays until it is removed, or the feed forgets it.
func (v *View) Add(sids ...uint64) {
	f := v.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, sid := range sids {
		if sid != ControlSID && !f.log.index.isForgotten(sid) {
			f.views.add(v, sid)
		}
	}
}

// Remove takes the SIDs from the view's clients. They get nothing more of them
// than what is being written already, and those that had any get [ErrRemoved].
func (v *View) Remove(sids ...uint64) {
	f := v.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	a := f.views.find(v)
	if a == nil {
		return
	}
	for _, sid := range sids {
		f.views.remove(a, sid)
	}
}

// has reports whether the SID is in the view.
func (v *View) has(sid uint64) bool {
	f := v.feed
	f.mu.Lock()
	defer f.mu.Unlock()
	a := f.views.find(v)
	return a != nil && a.sids[sid]
}

// ServeConn is [Feed.ServeConn] for a client that may see only the view.
func (v *View) ServeConn(ctx context.Context, conn Conn) error {
	return v.feed.serveConn(ctx, conn, client{view: v})
}

// Follow is [Feed.Follow] for the view.
func (v *View) Follow(ctx context.Context, cursor string) (*Follower, error) {
	return v.feed.followLocally(ctx, v, cursor)
}
