package pipestream

import (
	"cmp"

	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// partOverhead is about what a part costs in memory while it waits to be taken.
const partOverhead = 1 << 10

// A part is a leaf or a tree, from when it is sent until its result is taken.
type part struct {
	doc    *document
	parent *Tree // is nil for the outermost tree
	tree   *Tree // is nil for a leaf
	input  Header
	piece  bool // it is one of several that a payload was cut into

	// The mutex guards these until the part is done.
	ref            wire.Ref // is zero unless the part is an entity of a Conn
	transfer       transfer // is set while a carrier has the part
	index          int64    // counts the parent's parts from 0
	charge         int64    // is its share of the document's undelivered bytes
	resolved       bool     // the carrier has had its last word
	done           bool     // so has every part in it
	err            error
	result         *answer
	sameName       bool  // is that of its Place
	older, younger *part // are its neighbours among the parent's open parts
}

// refusalLocked returns why the part can never be admitted, or nil.
func (p *part) refusalLocked() *wire.Error {
	set := p.doc.set
	switch t := p.parent; {
	case t == nil:
		return cmp.Or(set.draining, set.closed)
	case t.stopped != nil:
		return t.stopped
	case t.sealed:
		return wire.Errorf(wire.ScopeInvalid, "the tree is sealed")
	default:
		return set.closed
	}
}

// line returns where the part waits behind the earlier ones of its tree. The outermost tree has none.
func (p *part) line() *wait.Line {
	if p.parent == nil {
		return nil
	}
	return &p.parent.senders
}

// obstacleLocked returns the queue to wait in if the part's tree or document cannot take it now, or nil.
func (p *part) obstacleLocked() *wait.Queue {
	switch {
	case p.parent == nil:
		return nil
	case p.parent.checkpoints > 0:
		return &p.parent.heldBack
	case !p.doc.hasRoomLocked():
		return &p.doc.senders
	default:
		return nil
	}
}

// admitLocked enters the part in its tree and its document.
func (p *part) admitLocked() {
	p.chargeLocked(partOverhead + p.input.memory())
	if p.tree == nil {
		p.doc.enqueueLocked(p)
	}

	t := p.parent
	if t == nil {
		p.doc.set.roots[p.tree] = struct{}{}
		return
	}
	t.open.push(p)
	p.index = t.outcome.Parts
	t.outcome.Parts++
	if p.tree != nil {
		t.unclosed++
	} else if t.flattened() && !t.unseen {
		p.compareNameLocked()
	}
}

// chargeLocked counts n bytes against the document's Options.MaxUndeliveredBytes.
func (p *part) chargeLocked(n int64) {
	p.charge += n
	p.doc.undelivered += n
}

// resolveLocked takes the ledger's last word on a part that was sent on a Conn.
func (p *part) resolveLocked(fault *wire.Error, result *answer) {
	p.setOutcomeLocked(entityError(p.ref, fault), result)
	if p.tree == nil {
		p.finishLocked()
		return
	}
	if fault != nil {
		p.tree.stopLocked(fault)
	}
	p.tree.advanceLocked()
}

// setOutcomeLocked takes over what came of the part's transfer.
func (p *part) setOutcomeLocked(err error, result *answer) {
	p.transfer = nil
	p.resolved = true
	p.err = err
	p.result = result
	if result != nil {
		p.chargeLocked(result.header.memory() + result.size())
	}
}

// finishLocked makes the part's result ready to be taken, and tells its tree.
func (p *part) finishLocked() {
	p.done = true
	if p.err != nil || p.doc.discard {
		p.dropResultLocked()
	}
	p.doc.set.waiters.SignalLocked(&p.doc.readers)
	if p.parent != nil {
		p.parent.partFinishedLocked(p)
		return
	}
	p.doc.set.finishedLocked(p.tree)
	p.doc.unwatchIfExhaustedLocked()
}

func (p *part) dropResultLocked() {
	p.result.close()
	p.result = nil
}
