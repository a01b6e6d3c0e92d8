package graph

// A callback is a kind of function of the application's that runs with the graph locked,
// and in which the graph cannot be used. Its text says so, and what to do instead.
type callback string

const (
	noCallback    callback = ""
	inComputation callback = "graph: the Graph is used inside a computation or an effect: " +
		"read with Read(t), and change the graph in t.After"
	inEqual      callback = "graph: the Graph is used inside NodeOptions.Equal, which may only compare its arguments"
	inMirror     callback = "graph: the Graph is used inside the Type.Decode of a mirror, which may only decode"
	inPublishing callback = "graph: the Graph is used inside Type.Encode or a subscriber, while it publishes a batch"
)

// lock locks the graph and returns true, unless the calling goroutine holds the lock
// already. Only a goroutine that would have to wait looks into that.
//
// Whoever holds the lock has to call the application inside g.held.Call.
func (g *Graph) lock() (acquired bool) {
	if g.mu.TryLock() {
		return true
	}
	if g.held.Active() {
		return false
	}
	g.mu.Lock()
	return true
}

// lockFor locks the graph for a method that cannot be part of a batch.
func (g *Graph) lockFor(method string) {
	if acquired := g.lock(); !acquired {
		panic("graph: " + method + " is called inside a batch, a computation or a callback of the same Graph")
	}
}

// checkJoinLocked panics unless the calling goroutine, which is in a batch, may add to it.
func (g *Graph) checkJoinLocked() {
	if g.callback != noCallback {
		panic(string(g.callback))
	}
}

// enterLocked notes that a callback begins, and returns what leaveLocked needs at its end.
func (g *Graph) enterLocked(c callback) (outer callback) {
	outer = g.callback
	g.callback = c
	return outer
}

func (g *Graph) leaveLocked(outer callback) { g.callback = outer }
