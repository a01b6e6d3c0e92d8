package lazily

// A View reads a mirrored graph. A [Receiver] is one, and so is a [Replica].
// The values that it returns must not be modified.
type View interface {
	// Epoch returns the producer's epoch, as of the last message applied.
	Epoch() uint64
	// Node returns a node with its last known value.
	Node(id NodeID) (Node, bool)
	// Stale reports whether a node was invalidated after it got its value.
	Stale(id NodeID) bool
	// Snapshot returns the whole graph, as [Receiver.Snapshot] does.
	Snapshot() *Snapshot
}

// Read calls f with the graph as of one epoch. Nothing is applied until f returns,
// so f should be quick, and a write or a call that it makes on the Replica fails.
func (r *Replica) Read(f func(v View)) {
	r.read(func(v View) {
		r.marks.read.Call(func() { f(v) })
	})
}

// read is Read for a function that does not call the application.
func (r *Replica) read(f func(v View)) {
	if acquired := r.rlock(); acquired {
		defer r.mu.RUnlock()
	}
	f(readOnlyView{r.receiver})
}

// A readOnlyView hides the Receiver behind it, so that a type assertion cannot reach Apply.
type readOnlyView struct {
	View
}

// Epoch implements [View]. Each call of a View method on a Replica sees the latest graph:
// for several reads that agree, use [Replica.Read].
func (r *Replica) Epoch() (epoch uint64) {
	r.read(func(v View) { epoch = v.Epoch() })
	return epoch
}

// Node implements [View].
func (r *Replica) Node(id NodeID) (n Node, ok bool) {
	r.read(func(v View) { n, ok = v.Node(id) })
	return n, ok
}

// Stale implements [View].
func (r *Replica) Stale(id NodeID) (stale bool) {
	r.read(func(v View) { stale = v.Stale(id) })
	return stale
}

// Snapshot implements [View]. Its roots are those of the last Snapshot, since a Delta cannot add one.
func (r *Replica) Snapshot() (s *Snapshot) {
	r.read(func(v View) {
		s = r.receiver.graph.unsortedSnapshot(v.Epoch(), keepStale)
	})
	s.sort()
	return s
}
