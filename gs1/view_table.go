package gs1

// An audience is what stands behind a View: its SIDs, and its clients.
type audience struct {
	name    string
	sids    sidSet
	clients set[*viewQueue]
}

func newAudience(name string) *audience {
	return &audience{name: name, sids: sidSet{}, clients: set[*viewQueue]{}}
}

// A viewTable finds the views and the clients that a SID concerns. The feed's mutex guards it.
type viewTable struct {
	named   map[string]*audience // those with a SID or a client
	clients set[*viewQueue]

	members  setsBySID[*audience] // of those with a name
	watchers setsBySID[*viewQueue]
}

func newViewTable() *viewTable {
	return &viewTable{
		named:    map[string]*audience{},
		clients:  set[*viewQueue]{},
		members:  setsBySID[*audience]{},
		watchers: setsBySID[*viewQueue]{},
	}
}

// find returns the audience of a view, or nil if that is not kept because it is empty.
func (t *viewTable) find(v *View) *audience {
	if v.own != nil {
		return v.own
	}
	return t.named[v.name]
}

// ensure returns the audience of a view, to which the caller must add a SID or a client.
func (t *viewTable) ensure(v *View) *audience {
	a := t.find(v)
	if a == nil {
		a = newAudience(v.name)
		t.named[v.name] = a
	}
	return a
}

func (t *viewTable) dropIfEmpty(a *audience) {
	if len(a.sids) == 0 && len(a.clients) == 0 {
		delete(t.named, a.name)
	}
}

func (t *viewTable) add(v *View, sid uint64) {
	a := t.ensure(v)
	if a.sids[sid] {
		return
	}

	a.sids[sid] = true
	if a.name != "" {
		t.members.add(sid, a)
	}
	for q := range a.clients {
		t.watchers.add(sid, q)
		q.noteAdded(sid)
	}
}

func (t *viewTable) remove(a *audience, sid uint64) {
	if !a.sids[sid] {
		return
	}

	delete(a.sids, sid)
	t.members.remove(sid, a)
	for q := range a.clients {
		t.watchers.remove(sid, q)
		q.noteRemoved(sid)
	}
	t.dropIfEmpty(a)
}

// removeEverywhere takes a SID from every view that has a name or a client.
func (t *viewTable) removeEverywhere(sid uint64) {
	for a := range t.members[sid] {
		t.remove(a, sid)
	}
	for q := range t.watchers[sid] {
		t.remove(q.audience, sid)
	}
}

// connect returns the queue of a view's new client.
func (t *viewTable) connect(v *View) *viewQueue {
	a := t.ensure(v)
	q := newViewQueue(a)
	a.clients[q] = true
	t.clients[q] = true
	for sid := range a.sids {
		t.watchers.add(sid, q)
	}
	return q
}

func (t *viewTable) disconnect(q *viewQueue) {
	a := q.audience
	delete(a.clients, q)
	delete(t.clients, q)
	for sid := range a.sids {
		t.watchers.remove(sid, q)
	}
	t.dropIfEmpty(a)
}

type set[T comparable] map[T]bool

// A setsBySID has a set for each SID, and keeps no empty one.
type setsBySID[T comparable] map[uint64]set[T]

func (s setsBySID[T]) add(sid uint64, item T) {
	if s[sid] == nil {
		s[sid] = set[T]{}
	}
	s[sid][item] = true
}

func (s setsBySID[T]) remove(sid uint64, item T) {
	delete(s[sid], item)
	if len(s[sid]) == 0 {
		delete(s, sid)
	}
}
