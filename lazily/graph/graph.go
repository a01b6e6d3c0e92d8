package graph

import (
	"sync"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
)

// Options configure a [Graph]. Nil and the zero value give the defaults.
type Options struct {
	// OnError, if set, is told of each [*Error] where it arises, once the graph is
	// unlocked. It is the only way to hear of an error that no Get is there to return.
	OnError func(error)
}

// A Graph holds nodes. It is a [lazily.Producer]. Make one with [New].
type Graph struct {
	opts Options

	// mu guards the fields below and every node. It is held for a whole batch, which
	// includes the computations, the encoding of values and the calls to subscribers.
	mu     sync.Mutex
	nodes  map[lazily.NodeID]*node
	lastID lazily.NodeID // This is the highest ID so far.
	clock  uint64        // Versions, runs and passes all take their numbers from the clock.
	pass   uint64        // A failed node is tried once in a pass, and each batch or Get starts one.
	depth  int           // This many computations are running inside each other.

	// These lists are the work that the current batch has to do when it ends.
	written     []writtenCell
	marked      []*node
	afterUnlock []func()

	publisher
}

// New returns an empty Graph.
func New(opts *Options) *Graph {
	return &Graph{
		opts:  option.Copy(opts),
		nodes: make(map[lazily.NodeID]*node),
	}
}

// tickLocked returns a number that is above all earlier ones, and never 0.
func (g *Graph) tickLocked() uint64 {
	g.clock++
	return g.clock
}

// addLocked gives the graph a node, with the next free ID if id is 0. A node that
// cannot join is disposed of from the start, with the reason as its error.
func (g *Graph) addLocked(n *node, id lazily.NodeID) {
	if id == 0 {
		id = g.lastID + 1
	}
	n.g = g
	n.id = id
	if err := g.checkNewLocked(n); err != nil {
		n.disposed = true
		n.err = g.reportLocked(id, err)
		return
	}

	g.nodes[id] = n
	g.lastID = max(g.lastID, id)
	n.touch()
	if n.kind != kindCell {
		n.mark()
	}
}

// checkNewLocked returns the reason why n cannot join the graph, or nil.
func (g *Graph) checkNewLocked(n *node) error {
	// The ID is 0 only if the default has wrapped around.
	if n.id == 0 || g.nodes[n.id] != nil {
		return errIDTaken
	}
	// Encoding is the only way to reach lazily's checks of a tag and a key.
	_, err := lazily.Node{TypeTag: n.tag, Key: n.key}.MarshalJSON()
	return err
}
