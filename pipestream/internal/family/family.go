// Package family lets stages keep parts with the trees above them, and act on
// them once such a tree has passed its policy.
//
// A connection gives each tree and each attempt at a leaf a Node, which a
// handler finds in its context. The type parameters W and E stand for the
// ResultWriter and the Entity of package pipestream, which imports this one.
package family

import (
	"context"
	"io"
	"sync"
	"sync/atomic"

	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// DefaultMaxHeld is the default of Options.MaxHeldBytes.
const DefaultMaxHeld = 256 << 20

// A Pool is the space that the held parts of one connection share.
type Pool struct {
	*spool.Store
	limit int64
	held  atomic.Int64
}

// NewPool returns a Pool with payloads in store, and up to limit bytes for the rest.
func NewPool(store *spool.Store, limit int64) *Pool { return &Pool{Store: store, limit: limit} }

// Idle reports whether all space has been given back.
func (p *Pool) Idle() bool { return p.held.Load() == 0 && p.Store.Idle() }

// Whole returns a payload that is verified, and can be read at any place.
func (p *Pool) Whole(body io.Reader) (_ *io.SectionReader, release func(), _ error) {
	if file, ok := body.(interface {
		io.ReaderAt
		io.Seeker
	}); ok {
		start, startErr := file.Seek(0, io.SeekCurrent)
		if end, err := file.Seek(0, io.SeekEnd); startErr == nil && err == nil {
			return io.NewSectionReader(file, start, end-start), func() {}, nil
		}
	}
	buffer := p.NewBuffer()
	if _, err := io.Copy(buffer, body); err != nil {
		buffer.Close()
		return nil, nil, err
	}
	return buffer.Reader(), buffer.Close, nil
}

// PoolOf returns that of the context's Node. Outside a connection it makes one, with a connection's default limits.
func PoolOf[W, E any](ctx context.Context) *Pool {
	if n := Current[W, E](ctx); n != nil {
		return n.Pool
	}
	return NewPool(spool.NewStore("", spool.DefaultMemory, spool.DefaultDisk), DefaultMaxHeld)
}

// A Node is a tree, or one attempt at a leaf.
type Node[W, E any] struct {
	Parent *Node[W, E]
	Pool   *Pool
	// ID orders it among its siblings, as entity IDs do.
	ID uint32

	passed  atomic.Bool
	missing atomic.Int64

	mu      sync.Mutex
	holds   []*Hold[W, E]
	started int // of those
	closed  bool
}

type nodeKey struct{}

// Enter returns a context in which n is the current Node.
func (n *Node[W, E]) Enter(ctx context.Context) context.Context {
	return context.WithValue(ctx, nodeKey{}, n)
}

// Current returns the context's Node, or nil.
func Current[W, E any](ctx context.Context) *Node[W, E] {
	n, _ := ctx.Value(nodeKey{}).(*Node[W, E])
	return n
}

// Child returns a new Node below n.
func (n *Node[W, E]) Child(id uint32) *Node[W, E] {
	return &Node[W, E]{Parent: n, Pool: n.Pool, ID: id}
}

// Root returns the outermost Node.
func (n *Node[W, E]) Root() *Node[W, E] {
	for n.Parent != nil {
		n = n.Parent
	}
	return n
}

// Miss counts children that did not complete.
func (n *Node[W, E]) Miss(children int64) { n.missing.Add(children) }

// Missing returns the parts that did not complete, at any depth below n.
func (n *Node[W, E]) Missing() int64 { return n.missing.Load() }

// Pass says that n is complete, so what was held from it and below it may count.
func (n *Node[W, E]) Pass() {
	if n.passed.Store(true); n.Parent != nil {
		n.Parent.Miss(n.Missing())
	}
}

// HasHolds reports whether Finish has anything to do.
func (n *Node[W, E]) HasHolds() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.holds) > 0
}

// Finish hands each hold's parts to its stage, which may start further holds.
// ctx must have entered n.
func (n *Node[W, E]) Finish(ctx context.Context, w W, e E) error {
	for h := n.nextHold(); h != nil; h = n.nextHold() {
		if err := h.stage.Gather(ctx, w, e, h); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node[W, E]) nextHold() *Hold[W, E] {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.started == len(n.holds) {
		return nil
	}
	n.started++
	return n.holds[n.started-1]
}

// Close drops all that n holds. It does nothing the second time.
func (n *Node[W, E]) Close() {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, h := range n.holds {
		h.close()
	}
	n.holds, n.started, n.closed = nil, 0, true
}

var errEnded = wire.Errorf(wire.Canceled, "its tree has ended")
