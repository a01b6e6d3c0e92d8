package pipestream

import (
	"context"

	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Stages may hold parts with a tree. Once it has passed its policy, they get
// those parts, and the tree completes only if they succeed.
type node = family.Node[*ResultWriter, *Entity]

func (c *Conn) parentNode(rec *ledger.In) *node {
	// A plain peer need never send a parent, and then nothing could be done for it.
	if rec.Parent == nil || c.inboundOf(rec.Parent) == nil && rec.Parent.Status == 0 {
		return nil
	}
	return c.familyOf(rec.Parent)
}

func (c *Conn) familyOf(parent *ledger.In) *node {
	n := c.families[parent]
	if n != nil {
		return n
	}
	if n = (&node{Parent: c.parentNode(parent), Pool: c.holding, ID: parent.ID}); parent.Status == 0 {
		c.families[parent] = n
	} else {
		n.Close()
	}
	return n
}

// passUp tells the ledger which trees above an entity now hold something.
func (c *Conn) passUp(in *inbound, n *node) {
	in.node = n
	for rec := in.rec.Parent; rec != nil; rec = rec.Parent {
		if tree := c.families[rec]; tree != nil && tree.HasHolds() {
			rec.Gathers = true
		}
	}
}

func (c *Conn) gathered(rec *ledger.In) {
	if rec.Status == 0 {
		c.familyOf(rec).Miss(rec.Missing())
		c.inboundOf(rec).gathers = true
		c.enqueue(c.inboundOf(rec))
	}
}

// gather runs the stages of a tree, in place of a Handler.
func (j *job) gather(ctx context.Context) *wire.Error {
	c := j.conn
	c.update(func() { j.node = c.familyOf(j.in.rec) })
	ctx = j.node.Enter(tracedContext(ctx, j.entity))
	w := &ResultWriter{conn: c, ctx: ctx, input: j.in.rec}
	defer w.close()
	if err := j.node.Finish(ctx, w, j.edit()); err != nil {
		return asFault(err, wire.HandlerFailed)
	}
	return j.commit(ctx, w)
}

// endFamily lets what a final entity left with its trees count, if it completed.
func (c *Conn) endFamily(rec *ledger.In, leaf *node) {
	n := leaf
	if tree := c.families[rec]; tree != nil {
		delete(c.families, rec)
		if n = tree; !rec.Gathers {
			tree.Miss(rec.Missing())
		}
		tree.Close()
	}
	if n != nil && rec.Err == nil {
		n.Pass()
	}
}
