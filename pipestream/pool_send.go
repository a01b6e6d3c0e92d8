package pipestream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// send takes over the payload, and keeps it until the leaf has ended. A leaf is taken
// only once a processor has room for it, which is what bounds all that is kept.
func (p *Pool) send(ctx context.Context, leaf *part, body *payload) (err error) {
	body.hash.Sum() // now, since each sending gets a copy of body
	c := p.trees
	if leaf.input, err = leaf.input.checked(c.opts.MaxHeaderBytes); err == nil {
		h := withTrace(ctx, leaf.alone())
		err = p.reserve(ctx, leaf.ready, func(l *load) {
			var delivery context.Context
			delivery, leaf.cancel = context.WithCancelCause(c.ctx)
			leaf.admit(nil)
			p.running.Go(func() { p.deliver(delivery, leaf, h, body, l) })
		})
	}
	if err != nil {
		body.close()
	}
	return err
}

// alone returns the header that stands for a leaf and the trees above it.
func (p *part) alone() Header {
	h := p.input.inherit(p.parent.header)
	h.Policy, h.Metadata = cmp.Or(h.Policy, p.parent.header.Policy), map[string]string{}
	var inherit func(t *Tree)
	inherit = func(t *Tree) {
		if t != nil {
			inherit(t.self.parent)
			maps.Copy(h.Metadata, t.header.Metadata)
		}
	}
	inherit(p.parent)
	maps.Copy(h.Metadata, p.input.Metadata)
	return h
}

// reserve waits until ready is true and a processor has room, and calls take with the lock held.
func (p *Pool) reserve(ctx context.Context, ready func() (bool, *wire.Error), take func(*load)) error {
	c := p.trees
	var fault *wire.Error
	try := func() (ok bool) {
		if ok, fault = ready(); fault == nil {
			fault = c.ledger.Err()
		}
		if l := p.freest(); fault == nil && ok && l != nil {
			l.parts++
			take(l)
			return true
		}
		if fault == nil && !p.downSince.IsZero() && time.Since(p.downSince) >= c.opts.Timeout {
			fault = wire.Errorf(wire.TimedOut, "the pool has had no processor for %v (Options.Timeout): %v", c.opts.Timeout, cmp.Or(p.memberErrors(), errNoMembers))
		}
		return fault != nil
	}
	for { // and look at the clock now and then
		brief, cancel := context.WithTimeout(ctx, max(c.opts.Timeout/8, time.Millisecond))
		err := c.await(brief, try)
		if cancel(); err == nil {
			return exportError(fault)
		} else if ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
}

var errNoMembers = errors.New("it has no members")

// deliver takes a leaf to one processor after another, until one has the last word on it.
func (p *Pool) deliver(ctx context.Context, leaf *part, h Header, body *payload, l *load) {
	c := p.trees
	defer body.close()
	defer leaf.cancel(nil)
	var sent *part
	for resends := 0; ; {
		began := time.Now()
		sent = l.conn.sendAlone(ctx, h, *body)
		fault, _ := errors.AsType[*Error](sent.err)
		refused := fault != nil && fault.Code == CodeDraining && !fault.Remote
		lost := fault != nil && l.conn.ctx.Err() != nil && fault.Status == 0 && fault.Code != CodeHandlerFailed
		if fault != nil {
			fault = new(*fault) // a connection's is shared
			fault.Processor, sent.err = l.member.uri, fault
		}
		c.update(func() {
			if l.parts--; refused || lost {
				p.retire(l, sent.err)
			} else {
				l.measure(time.Since(began))
			}
		})
		if !refused && !lost || ctx.Err() != nil {
			break
		}
		if !refused && sent.rec != nil {
			if resends++; resends > c.opts.MaxResends {
				fault.Reason = fmt.Sprintf("it has lost %d processors (Options.MaxResends), and the last so: %s", resends, fault.Reason)
				break
			}
		}
		if sent.err = p.reserve(ctx, func() (bool, *wire.Error) { return true, nil }, func(next *load) { l = next }); sent.err != nil {
			break
		}
	}
	if sent.err != nil && ctx.Err() != nil {
		sent.err = exportError(asFault(context.Cause(ctx), wire.Canceled))
	}
	c.update(func() {
		leaf.resolved, leaf.err, leaf.result = true, sent.err, sent.result
		leaf.chargeResult()
		leaf.finish()
	})
}

// sendAlone sends a payload that stays the caller's as a root, and returns that once it has ended.
func (c *Conn) sendAlone(ctx context.Context, h Header, body payload) *part {
	body.borrowed = true
	t, err := newDocument(c, nil).open(ctx, Header{}, true)
	if err != nil {
		return &part{err: err}
	}
	defer t.Cancel(nil) // which lets go of all but the leaf that was taken
	var leaf *part
	if err = t.sendLeaf(ctx, h, &body); err == nil {
		t.Seal()
		leaf, err = t.self.doc.next(ctx)
	}
	return cmp.Or(leaf, &part{err: err})
}

// awaitOpenParts is a barrier for a tree of a Pool. Meanwhile it adds hold to the tree's holds.
func (t *Tree) awaitOpenParts(ctx context.Context, hold int) error {
	var open []*part
	t.conn.update(func() { open, t.holds = t.open.Values(), t.holds+hold })
	defer t.conn.update(func() { t.holds -= hold })
	return t.conn.await(ctx, func() bool {
		open = slices.DeleteFunc(open, func(p *part) bool { return p.done })
		return len(open) == 0
	})
}

func (t *Tree) checkpointHere(ctx context.Context) error {
	late := wire.Errorf(wire.TimedOut, "the checkpoint was not reached within %v (Options.Timeout)", t.conn.opts.Timeout)
	ctx, cancel := context.WithTimeoutCause(ctx, t.conn.opts.Timeout, exportError(late))
	defer cancel()
	return t.awaitOpenParts(ctx, 1)
}
