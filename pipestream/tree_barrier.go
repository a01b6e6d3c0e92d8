package pipestream

import (
	"context"
	"slices"
)

// A localBarrier waits for the parts that a tree had when the barrier began.
type localBarrier struct {
	parts   int64 // is how many the tree had then
	open    int   // counts those of them that have not finished
	reached chan struct{}
}

// awaitOpenParts is a barrier that is kept at this end. With holdBack, the tree admits no parts meanwhile.
func (t *Tree) awaitOpenParts(ctx context.Context, holdBack bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	b := &localBarrier{reached: make(chan struct{})}
	t.doc.set.update(func() {
		b.parts = t.outcome.Parts
		b.open = len(t.open)
		if b.open == 0 {
			close(b.reached)
		}
		t.barriers = append(t.barriers, b)
		if holdBack {
			t.checkpoints++
		}
	})
	defer t.doc.set.update(func() {
		t.barriers = slices.DeleteFunc(t.barriers, func(other *localBarrier) bool { return other == b })
		if holdBack {
			t.checkpoints--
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

// passBarriersLocked counts a part that has finished at each barrier that waits for it.
func (t *Tree) passBarriersLocked(p *part) {
	for _, b := range t.barriers {
		if p.index >= b.parts {
			continue
		}
		b.open--
		if b.open == 0 {
			close(b.reached)
		}
	}
}
