package graph

import (
	"context"
	"fmt"
	"slices"

	"github.com/triwire/triwire/lazily"
)

var _ lazily.Editor = (*Graph)(nil)

// Resolve implements [lazily.Editor]. Of several nodes with one key, it takes the lowest ID.
func (g *Graph) Resolve(id lazily.NodeID, key string) (lazily.NodeID, string, bool) {
	if acquired := g.lock(); acquired {
		defer g.mu.Unlock()
	}

	n := g.nodes[id]
	if key != "" {
		n = nil
		if nodes := g.keys.At(key); len(nodes) > 0 {
			n = slices.MinFunc(nodes, compareIDs)
		}
	}
	if n == nil || !n.isPublished() {
		return 0, "", false
	}
	return n.id, n.key, true
}

// Edit implements [lazily.Editor]. Each value has to pass its cell's Type.Decode and
// [NodeOptions.Check], which see the cells of the edits before it as set.
func (g *Graph) Edit(ctx context.Context, edits []lazily.Edit) (err error) {
	g.lockFor("Edit")
	g.runBatchAndUnlock(func() {
		err = g.tryLocked(func() error { return g.editLocked(ctx, edits) })
	})
	return err
}

func (g *Graph) editLocked(ctx context.Context, edits []lazily.Edit) error {
	// A caller that has given up while it waited for the lock must not have its edit applied.
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	for _, e := range edits {
		if err := g.matchLocked(e); err != nil {
			return editError(e, err)
		}
	}
	for _, e := range edits {
		if err := g.writeLocked(ctx, lazily.Node{ID: e.ID, Value: e.Value}); err != nil {
			return editError(e, err)
		}
	}
	return nil
}

// matchLocked returns why an Edit does not fit its cell, or nil.
func (g *Graph) matchLocked(e lazily.Edit) error {
	n := g.nodes[e.ID]
	if n == nil || !n.isPublished() {
		return lazily.ErrNotFound
	}
	if n.write == nil && n.key == e.Key {
		return lazily.ErrNotCell
	}

	cell := lazily.Node{ID: n.id, TypeTag: n.tag, Key: n.key, Value: n.sent.value}
	if e.Old != nil && n.sent.version != n.version {
		cell.Value = n.encodedValue() // The graph is not being published.
	}
	return e.Match(cell)
}

// editError names the cell that err is about. It is no [Error], since the node has not failed.
func editError(e lazily.Edit, err error) error {
	if e.Key != "" {
		return fmt.Errorf("graph: node %q: %w", e.Key, err)
	}
	return fmt.Errorf("graph: node %d: %w", e.ID, err)
}
