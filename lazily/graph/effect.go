package graph

// An Effect runs at the end of the batch that made it, and of each that changes what
// it read. It is never published, and has an ID only for errors and grants to name.
// If a later node asks for that ID, the effect moves to one just below 2^53.
type Effect struct {
	node
}

// NewEffect adds an effect. run holds the graph's lock: see [Tracker.After].
// If run fails, [Options.OnError] is told, and the effect runs again at the next change.
func NewEffect(s Scope, run func(t *Tracker) error) *Effect {
	e := &Effect{}
	e.kind = kindEffect
	e.compute = func(t *Tracker) (changed bool, err error) {
		return false, run(t)
	}
	inScope(s, func(g *Graph) { g.addLocked(&e.node, 0) })
	return e
}
