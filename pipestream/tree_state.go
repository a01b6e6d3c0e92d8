package pipestream

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A tree's life has four steps. It is admitted like any part. It is sealed, by the
// application or by a failure. It is closed once every tree in it is sealed too, and
// then takes its place among the results. It finishes once all its parts have.

func (t *Tree) flattened() bool { return t.host != t }

// openFlattened waits for the turn of a tree that exists at this end only, and admits it.
func (t *Tree) openFlattened(ctx context.Context) error {
	set := t.doc.set
	if t.self.input.Policy != nil && set.limits.Layer < 2 {
		return exportError(set.limits.Need(2, "a policy"))
	}

	var refusal *wire.Error
	err := set.waiters.Wait(ctx, t.self.line(), func() *wait.Queue {
		refusal = t.self.refusalLocked()
		if refusal != nil {
			return nil
		}
		if queue := t.self.obstacleLocked(); queue != nil {
			return queue
		}
		t.self.admitLocked()
		if t.host != nil {
			t.doc.diverged = true
		}
		return nil
	})
	if err != nil {
		return err
	}
	return exportError(refusal)
}

func (t *Tree) sealLocked() {
	t.refusePartsLocked()
	t.advanceLocked()
}

// refusePartsLocked seals the tree against new parts, and against those that are waiting.
func (t *Tree) refusePartsLocked() {
	t.sealed = true
	t.doc.set.waiters.SignalLineLocked(&t.senders)
}

func (t *Tree) cancelLocked(fault *wire.Error) {
	if t.self == t.doc.root {
		t.doc.dropLocked(fault)
	}
	if t.self.done {
		return
	}
	t.stopped = cmp.Or(t.stopped, fault)
	t.withdrawLocked(fault)
	t.stopLocked(fault)
}

// withdrawLocked has the carrier stop the work on the tree. The peer does not know
// a flattened one, whose parts are therefore withdrawn one by one.
func (t *Tree) withdrawLocked(fault *wire.Error) {
	if !t.flattened() {
		t.entity.withdrawLocked(fault)
		return
	}
	for _, p := range t.open.snapshot() {
		if p.tree != nil {
			p.tree.withdrawLocked(fault)
		} else {
			p.transfer.withdrawLocked(fault)
		}
	}
}

// stopLocked seals a tree that can get no more parts, and those in it. One that had
// all its parts is left to finish by their outcomes.
func (t *Tree) stopLocked(fault *wire.Error) {
	if t.closed {
		return
	}
	t.stopped = cmp.Or(t.stopped, fault)
	t.refusePartsLocked()
	if t.flattened() && t.host != nil {
		t.host.incomplete = true
	}
	for _, p := range t.open.snapshot() {
		if p.tree != nil {
			p.tree.stopLocked(fault)
		}
	}
	t.advanceLocked()
}

// advanceLocked takes the tree as far towards its end as its parts allow.
func (t *Tree) advanceLocked() {
	if t.self.done || !t.sealed || t.unclosed > 0 {
		return
	}
	if t.closed {
		t.settleLocked()
		return
	}

	t.closed = true
	t.doc.enqueueLocked(t.self)
	parent := t.self.parent
	if parent == nil {
		t.settleLocked()
		return
	}
	parent.unclosed--
	t.settleLocked()
	parent.advanceLocked()
}

// settleLocked finishes a closed tree, or tells the peer what it needs to resolve it.
func (t *Tree) settleLocked() {
	allFinished := t.open.empty()
	if t.flattened() || t.self.resolved {
		if allFinished {
			t.finishLocked()
		}
		return
	}
	if t.stopped != nil {
		return // The entity has failed already, and only has to be resolved.
	}
	if !t.incomplete {
		t.entity.sealLocked()
		return
	}

	// The peer would take the tree for whole, so it is judged here first.
	if !allFinished {
		return
	}
	if fault := t.verdictLocked(); fault != nil {
		t.entity.withdrawLocked(fault)
		return
	}
	t.entity.sealLocked()
}

// verdictLocked returns why a tree whose parts have all finished fails, or nil.
func (t *Tree) verdictLocked() *wire.Error {
	if t.stopped != nil {
		return t.stopped
	}
	return ledger.Verdict(t.header.Policy.encode(), uint64(t.outcome.Parts), uint64(t.outcome.Complete))
}

func (t *Tree) finishLocked() {
	slices.SortFunc(t.outcome.Failures, func(a, b Failure) int { return cmp.Compare(a.Index, b.Index) })

	// Where the peer counted other parts than the tree has, its verdict gives way to ours.
	miscounted := t.doc.diverged && errors.Is(t.self.err, CodePolicyNotMet)
	if t.self.err == nil || miscounted {
		t.self.err = entityError(t.self.ref, t.verdictLocked())
	}
	if !t.flattened() && t.entity.rec.Digest != nil {
		t.outcome.Digest = t.entity.rec.Digest.Root[:]
	}
	t.self.finishLocked()
	close(t.done)
}

// partFinishedLocked counts one of the tree's own parts.
func (t *Tree) partFinishedLocked(p *part) {
	t.open.remove(p)
	if p.err == nil {
		t.outcome.Complete++
	} else {
		t.outcome.Failures = append(t.outcome.Failures, Failure{Index: p.index, Input: p.input, Err: p.err})
	}
	t.noteAdvanceLocked()
	t.passBarriersLocked()
	t.advanceLocked()
}
