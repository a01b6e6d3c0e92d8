package pipestream

import (
	"cmp"
	"context"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/roster"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// partOverhead is about what a part costs in memory while it waits to be taken.
const partOverhead = 1 << 10

// A part is a leaf or a tree, from when it is sent until its result is taken.
type part struct {
	doc    *document
	parent *Tree // nil for the outermost tree
	tree   *Tree // if it is one
	rec    *ledger.Out
	cancel context.CancelCauseFunc // in place of rec, for a leaf of a Pool
	input  Header
	index  int64
	place  roster.Place // among the parent's open parts

	unsent int64 // its share of Conn.unsentBytes
	charge int64 // its share of document.undelivered

	resolved, done bool
	err            error
	result         *answer // nil if there is none
}

// An answer is all that came back for a part.
type answer struct {
	header Header
	bodies []*spool.Buffer
}

func (d *document) newPart(parent *Tree, h Header) *part {
	p := d.conn.spareParts.Get()
	p.doc, p.parent, p.input = d, parent, h
	return p
}

func (p *part) ref() wire.Ref {
	if p.rec == nil {
		return wire.Ref{}
	}
	return p.rec.Ref
}

// open waits for the part's turn, and announces it.
func (p *part) open(ctx context.Context) (o *outbound, err error) {
	c := p.doc.conn
	if p.input, err = p.input.checked(c.opts.MaxHeaderBytes); err != nil {
		return nil, err
	}
	o = c.spareOutbounds.Get()
	o.header, o.part = withTrace(ctx, p.input), p
	plan := ledger.Plan{IsParent: p.tree != nil}
	if p.tree != nil {
		o.header.Policy = p.tree.header.Policy
	}
	if t := p.parent; t != nil {
		// The peer knows only of the trees that it can see.
		if plan.Parent = t.rec; t.flattened() {
			o.header = o.header.inherit(t.header)
			o.header.Policy = cmp.Or(o.header.Policy, t.header.Policy)
		}
	}
	plan.Policy = o.header.Policy.encode()
	return o, c.open(ctx, o, plan)
}

// openTree opens a part that has parts.
func (p *part) openTree(ctx context.Context, flattened bool) (*Tree, error) {
	c := p.doc.conn
	header, err := p.input.checked(c.opts.MaxHeaderBytes)
	if err != nil {
		return nil, err
	}
	t := &Tree{conn: c, self: p, header: header, done: make(chan struct{})}
	if p.tree = t; p.parent != nil {
		t.header, t.rec, t.host = header.inherit(p.parent.header), p.parent.rec, p.parent.host
		t.header.Policy = cmp.Or(header.Policy, p.parent.header.Policy.strict())
	}
	if flattened {
		p.input = header
		if err := p.openFlattened(ctx); err != nil {
			return nil, err
		}
		return t, nil
	}
	t.host = t
	o, err := p.open(ctx)
	if err != nil {
		return nil, err
	}
	c.transmitEmpty(o)
	return t, nil
}

func (p *part) openFlattened(ctx context.Context) error {
	c := p.doc.conn
	if p.input.Policy != nil && c.limits.Layer < 2 {
		return exportError(c.limits.Need(2, "a policy"))
	}
	var fault *wire.Error
	err := c.await(ctx, func() (ok bool) {
		ok, fault = p.ready()
		if fault = cmp.Or(fault, c.ledger.Err()); fault == nil && ok {
			p.admit(nil)
			p.doc.diverged = p.doc.diverged || p.tree.host != nil
		}
		return ok || fault != nil
	})
	return cmp.Or(err, exportError(fault))
}

// ready reports whether the part's tree can take it now. With an error it never can.
func (p *part) ready() (bool, *wire.Error) {
	switch t := p.parent; {
	case t == nil:
		return true, nil
	case t.stopped != nil:
		return false, t.stopped
	case t.sealed:
		return false, wire.Errorf(wire.ScopeInvalid, "the tree is sealed")
	}
	c := p.doc.conn
	return p.parent.holds == 0 && p.doc.hasRoom() && c.unsentBytes+p.unsent <= c.maxUnsent(), nil
}

// admit enters the part in its tree, as the entity rec. A flattened tree has none.
func (p *part) admit(rec *ledger.Out) {
	c, t := p.doc.conn, p.parent
	c.unsentBytes += p.unsent
	p.addCharge(partOverhead + int64(p.input.size()))
	if p.rec = rec; p.tree == nil {
		p.doc.enqueue(p)
	} else if rec != nil {
		p.tree.rec = rec
	}
	if t == nil {
		c.roots[p.tree] = struct{}{}
		return
	}
	t.open.Add(&p.place, p)
	p.index = t.outcome.Parts
	if t.outcome.Parts++; p.tree != nil {
		t.unclosed++
	}
}

func (p *part) addCharge(n int64) {
	p.charge += n
	p.doc.undelivered += n
}

// resolve takes the ledger's last word on the part.
func (p *part) resolve(replies []*reply) {
	p.resolved, p.err = true, entityError(p.rec.Ref, p.rec.Err)
	if len(replies) > 0 {
		bodies := appendBodies(nil, replies) // which sorts them
		p.result = &answer{replies[0].header, bodies}
	}
	if p.chargeResult(); p.tree == nil {
		p.finish()
		return
	}
	if p.rec.Err != nil {
		p.tree.stop(p.rec.Err)
	}
	p.tree.advance()
}

func (p *part) chargeResult() {
	if p.result == nil {
		return
	}
	p.addCharge(int64(p.result.header.size()))
	for _, b := range p.result.bodies {
		p.addCharge(b.Len())
	}
}

func (p *part) finish() {
	p.done = true
	if p.err != nil || p.doc.discard {
		p.dropResult()
	}
	if p.parent != nil {
		p.parent.partFinished(p)
	} else {
		p.doc.releaseIfDone()
	}
}

func (p *part) dropResult() {
	if p.result != nil {
		closeBodies(p.result.bodies)
		p.result = nil
	}
}
