package pipestream

import (
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/ledger"
)

// A node is where stages hold parts with a tree. Once the tree has passed its
// policy, the stages get those parts, and it completes only if they succeed.
type node = family.Node[*ResultWriter, *Entity]

// parentNodeLocked returns the node of the tree above rec, or nil.
func (r *receiver) parentNodeLocked(rec *ledger.In) *node {
	parent := rec.Parent
	if parent == nil {
		return nil
	}
	// A plain peer need never send a parent's header, and then nothing could be done for it.
	if parent.Status == 0 && r.inboundLocked(parent) == nil {
		return nil
	}
	return r.treeNodeLocked(parent)
}

// treeNodeLocked returns the node of a tree, which is made on first use.
// That of a tree which has ended is closed, and takes no parts.
func (r *receiver) treeNodeLocked(tree *ledger.In) *node {
	if n := r.families[tree]; n != nil {
		return n
	}
	n := &node{Parent: r.parentNodeLocked(tree), Pool: r.held, ID: tree.ID}
	if tree.Status == 0 {
		r.families[tree] = n
	} else {
		n.Close()
	}
	return n
}

// keepNodeLocked notes the node of an entity whose work succeeded, and tells the
// ledger which trees above it now hold something.
func (r *receiver) keepNodeLocked(in *inbound, n *node) {
	in.node = n
	for rec := in.rec.Parent; rec != nil; rec = rec.Parent {
		if tree := r.families[rec]; tree != nil && tree.HasHolds() {
			rec.Gathers = true
		}
	}
}

// gatheredLocked queues a tree that has passed its policy, for its stages to run.
func (r *receiver) gatheredLocked(rec *ledger.In) {
	if rec.Status != 0 {
		return // It has ended since the event was queued.
	}
	r.treeNodeLocked(rec).Miss(rec.Missing())
	in := r.inboundLocked(rec)
	in.gathers = true
	r.scheduler.enqueueLocked(in)
}

// endFamilyLocked closes the node of a final tree. If the entity completed, what it
// left with the trees above it now counts. n is the node of its work, or nil.
func (r *receiver) endFamilyLocked(rec *ledger.In, n *node) {
	if tree := r.families[rec]; tree != nil {
		delete(r.families, rec)
		if !rec.Gathers { // or gatheredLocked has counted them
			tree.Miss(rec.Missing())
		}
		tree.Close()
		if !n.IsAttemptAt(tree) {
			n = tree
		}
	}
	if n != nil && rec.Err == nil {
		n.Pass()
	}
}
