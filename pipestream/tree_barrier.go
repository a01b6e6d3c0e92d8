package pipestream

import (
	"container/list"
	"context"
)

// A localBarrier waits for the parts that a tree had when the barrier began. Those are the parts
// with an index below its own, so a tree's barriers are reached in the order in which they began.
type localBarrier struct {
	parts   int64 // is how many the tree had then
	reached chan struct{}
}

// awaitOpenParts is a barrier that is kept at this end. With holdBack, the tree admits no parts meanwhile.
func (t *Tree) awaitOpenParts(ctx context.Context, holdBack bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	b := &localBarrier{reached: make(chan struct{})}
	var waiting *list.Element
	t.doc.set.update(func() {
		b.parts = t.outcome.Parts
		waiting = t.barriers.PushBack(b)
		t.passBarriersLocked()
		if holdBack {
			t.checkpoints++
			t.doc.root.tree.checkpointsWithin++
		}
	})
	defer t.doc.set.update(func() {
		t.barriers.Remove(waiting) // That does nothing if it has been reached.
		if holdBack {
			t.checkpoints--
			t.doc.root.tree.checkpointsWithin--
			t.doc.set.waiters.SignalLocked(&t.heldBack)
		}
	})

	select {
	case <-b.reached:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// passBarriersLocked releases the barriers that no open part is older than.
func (t *Tree) passBarriersLocked() {
	for t.barriers.Len() > 0 {
		first := t.barriers.Front()
		b := first.Value.(*localBarrier)
		if oldest := t.open.first; oldest != nil && oldest.index < b.parts {
			return
		}
		t.barriers.Remove(first)
		close(b.reached)
	}
}
