package graph

import (
	"cmp"
	"hash/maphash"
	"sync"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/keytree"
	"github.com/triwire/triwire/lazily/internal/stackmark"
)

const (
	defaultMaxFeedback = 1 << 17
	// maxSafeID is the highest ID that JavaScript peers take.
	maxSafeID = 1<<53 - 1
)

// Options configure a [Graph]. Nil and the zero value give the defaults.
type Options struct {
	// OnError, if set, is told of each [*Error] where it arises, once the graph is
	// unlocked. It is the only way to hear of an error that no Get is there to return.
	//
	// It may use the graph, and is not told again of a node that fails because it does.
	// If it panics, so does the batch, once all else that was to be called has been.
	OnError func(error)
	// MaxFeedback is how often one batch may have an effect bring itself about through
	// [Tracker.After], before that ends with [ErrUnsettled]. The default is 131,072.
	// Feedback whose rounds multiply ends sooner, once twice that many functions wait, and at least 262,144.
	MaxFeedback int
}

// A Graph holds nodes. It is a [lazily.Producer]. Make one with [New].
type Graph struct {
	opts Options
	held stackmark.Mark // This is on the stack of the goroutine that holds mu.
	seed maphash.Seed   // This is for fingerprints.

	scheduler scheduler

	// mu guards the fields below and every node. It is held for a whole batch, which
	// includes the computations, the encoding of values and the calls to subscribers.
	mu      sync.Mutex
	nodes   map[lazily.NodeID]*node
	keys    keytree.Tree[*node]
	lastID  lazily.NodeID // This is the highest ID so far.
	spareID lazily.NodeID // IDs for effects that have to give theirs up count down from here.
	clock   uint64        // Versions, runs and passes all take their numbers from the clock.
	pass    uint64        // A failed node is tried once in a pass, and each batch or Get starts one.
	unmarks uint64        // This starts at 1, and rises whenever a node is unmarked.
	depth   int           // This many computations are running inside each other.

	// lastModified is the clock when a cell was last found to be modified in place.
	lastModified uint64
	retries      retries

	// These describe the current batch.
	batch       *Batch
	callback    callback
	undoable    bool // The application's function is running, and may panic.
	savepoints  int  // This many calls of tryLocked are under way.
	rollingBack bool
	changed     bool // An input has changed.

	// These lists are the work that the current batch has to do when it ends.
	written []writtenCell
	undo    []func()
	marked  []*node
	calls   []*call

	publisher
}

// New returns an empty Graph.
func New(opts *Options) *Graph {
	g := &Graph{
		opts:      option.Copy(opts),
		held:      stackmark.New(),
		seed:      maphash.MakeSeed(),
		scheduler: scheduler{busy: make(map[stackmark.Mark]*runner)},
		nodes:     make(map[lazily.NodeID]*node),
		spareID:   maxSafeID,
		unmarks:   1,
	}
	if g.opts.MaxFeedback <= 0 {
		g.opts.MaxFeedback = defaultMaxFeedback
	}
	return g
}

// tickLocked returns a number that is above all earlier ones, and never 0.
func (g *Graph) tickLocked() uint64 {
	g.clock++
	return g.clock
}

// addLocked gives the graph a node, with the next free ID if id is 0. A node that
// cannot join has no ID, and is disposed of from the start, with the reason as its error.
func (g *Graph) addLocked(n *node, id lazily.NodeID) {
	n.g = g
	n.born = g.tickLocked()
	if err := g.checkNewLocked(n, id); err != nil {
		n.disposed = true
		n.err = &Error{Node: id, Key: n.key, Err: err}
		g.tellLocked(n, n.err)
		return
	}
	g.admitLocked(n, id)
}

// admitLocked gives the graph a node that has passed checkNewLocked.
func (g *Graph) admitLocked(n *node, id lazily.NodeID) {
	n.id = cmp.Or(id, g.lastID+1)
	g.lastID = max(g.lastID, n.id)
	if effect := g.nodes[n.id]; effect != nil {
		g.moveEffectLocked(effect)
	}
	g.registerLocked(n)
	if g.undoable {
		g.onRollbackLocked(n.dispose)
	}
}

// checkNewLocked returns the reason why n cannot join the graph with id, or nil.
func (g *Graph) checkNewLocked(n *node, id lazily.NodeID) error {
	id = cmp.Or(id, g.lastID+1) // This is 0 only if it has wrapped around.
	holder := g.nodes[id]
	if id == 0 || (holder != nil && holder.kind != kindEffect) {
		return errIDTaken
	}
	return checkTagAndKey(n.tag, n.key)
}

func checkTagAndKey(tag, key string) error {
	// Encoding is the only way to reach lazily's checks of a tag and a key.
	_, err := lazily.Node{TypeTag: tag, Key: key}.MarshalJSON()
	return err
}

// moveEffectLocked gives an effect an ID that is out of the way of all others. Nobody
// could choose the one that it had, so it must not keep a node from having that.
func (g *Graph) moveEffectLocked(effect *node) {
	for g.nodes[g.spareID] != nil {
		g.spareID--
	}
	delete(g.nodes, effect.ID())
	g.nodes[g.spareID] = effect
	effect.movedID.Store(uint64(g.spareID))
	g.spareID--
}

// registerLocked makes a node known by its ID and its key, and has it computed and published.
func (g *Graph) registerLocked(n *node) {
	if n.hidden {
		return
	}
	g.nodes[n.ID()] = n
	if n.key != "" {
		g.keys.Add(n.key, n)
	}
	n.touch()
	if n.kind != kindCell {
		n.mark()
	}
}

func (g *Graph) unregisterLocked(n *node) {
	if n.hidden {
		return
	}
	delete(g.nodes, n.ID())
	if n.key != "" {
		g.keys.Remove(n.key, n)
	}
	n.touch()
}
