package lazily

import "weak"

// An audience is the peers that may read the same nodes, and so get the same bytes.
type audience struct {
	read     NodeSet // This never changes.
	backlogs map[*backlog]struct{}
	portion  portion // This is empty except during publish.
	epoch    uint64  // This is the last epoch of an audience that is private.

	// snapshot is the current Snapshot, for as long as some peer is being sent it.
	snapshot weak.Pointer[encodedMessage]
	changes  uint64 // This counts the times that a Snapshot of the audience went out of date.
}

// isPrivate reports whether the audience hears only of the batches that concern it, and so has
// epochs of its own. Any other has the Producer's, and gets a Delta for each, though it be empty.
func (a *audience) isPrivate() bool { return a.read.hasPrefixes() }

// outdateLocked notes that no earlier Snapshot will do for the audience.
func (a *audience) outdateLocked() {
	a.snapshot = weak.Pointer[encodedMessage]{}
	a.changes++
}

// startOverLocked makes a Snapshot due to each peer of the audience.
func (a *audience) startOverLocked() {
	a.outdateLocked()
	for b := range a.backlogs {
		b.startOverLocked()
	}
}

// join moves a peer to the audience that may read these nodes, and makes a Snapshot due.
// It does nothing for a peer that is in that audience already.
func (d *dispatcher) join(b *backlog, read NodeSet) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if b.audience != nil && b.audience.read == read {
		return
	}
	d.leaveLocked(b)

	a := d.audiences[read]
	if a == nil {
		a = d.addAudienceLocked(read)
	}
	a.backlogs[b] = struct{}{}
	b.audience = a
	b.startOverLocked()
}

func (d *dispatcher) addAudienceLocked(read NodeSet) *audience {
	a := &audience{read: read, backlogs: make(map[*backlog]struct{})}
	if d.catalog != nil {
		// Starting from the Producer's epoch means that a peer which comes back never finds a lower one.
		a.epoch = d.catalog.epoch
	}

	d.audiences[read] = a
	d.router.add(a)
	if a.isPrivate() {
		d.private[a] = struct{}{}
	} else {
		d.public[a] = struct{}{}
	}
	return a
}

func (d *dispatcher) removeAudienceLocked(a *audience) {
	delete(d.audiences, a.read)
	delete(d.public, a)
	delete(d.private, a)
	d.router.remove(a)
}

// leave takes a peer out of its audience, if it has one, and empties its backlog.
func (d *dispatcher) leave(b *backlog) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.leaveLocked(b)
}

func (d *dispatcher) leaveLocked(b *backlog) {
	a := b.audience
	if a == nil {
		return
	}
	delete(a.backlogs, b)
	if len(a.backlogs) == 0 {
		d.removeAudienceLocked(a)
	}

	b.audience = nil
	b.dropDeltasLocked()
	b.snapshotDue = false
	b.snapshotAsked = false
}

// isMember reports whether a peer is still in an audience.
func (d *dispatcher) isMember(b *backlog, a *audience) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return b.audience == a
}
