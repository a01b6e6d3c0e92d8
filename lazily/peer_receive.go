package lazily

import (
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/triwire/triwire/lazily/internal/identity"
)

var (
	errNotAWrite = fmt.Errorf("%w: a peer can send no op but CellSet", ErrDenied)
	errNotInline = fmt.Errorf("%w: a write has to be inline", ErrInvalid)
)

// An op that is sent in 2 bytes takes 100 once it is decoded. So a list from a peer may have
// only one item for each frameBytesPerItem of Options.MaxFrameBytes, or else minItemLimit.
const (
	frameBytesPerItem = 16
	minItemLimit      = 4096
)

func (p *Peer) maxItems() int {
	return max(p.server.opts.MaxFrameBytes/frameBytesPerItem, minItemLimit)
}

// receive handles what the peer sends, in order, and returns io.EOF after the last message.
func (p *Peer) receive() error {
	maxItems := p.maxItems()
	p.link.intercept = p.intercept
	p.link.trimMessages(p.allowance)
	for {
		if err := p.receiveOne(maxItems); err != nil {
			return err
		}
	}
}

// receiveOne handles the next message. It ignores a kind that means nothing to a Server.
func (p *Peer) receiveOne(maxItems int) error {
	m, err := p.link.recv(false, maxItems)
	if errors.Is(err, ErrUnsupportedOp) {
		return p.reportRefusals([]Refusal{{Err: err}})
	}
	if err != nil {
		return err
	}

	if m.Delta != nil {
		if err := p.applyWrites(m.Delta.Ops); err != nil {
			return err
		}
		p.acknowledge(m.Delta)
	}
	if m.ResyncRequest != nil {
		p.server.dispatcher.resync(&p.sender.backlog)
	}
	return nil
}

// acknowledge tells the peer that a write has been dealt with, whether or not it was taken. Until then the family's
// sync driver keeps the write, and sends it again after each reconnect, where it would undo later ones.
func (p *Peer) acknowledge(write *Delta) {
	opts := p.server.opts
	cannotDecode := opts.Codec == Binary || opts.ReconnectOnGap
	if cannotDecode || p.agreed.hasOwnCommands() {
		return
	}
	p.sender.sendAck(write.Epoch)
}

// applyWrites gives the Producer those ops that the peer is allowed, as one batch.
func (p *Peer) applyWrites(ops []Op) error {
	grants := p.Grants()
	keyOf, err := p.server.snapshotter.keyFinder(p.link.ctx, grants.Write)
	if err != nil {
		return err
	}

	cells, refused := screenWrites(ops, grants.Write, keyOf)
	if len(cells) > 0 {
		ctx := identity.With(p.link.ctx, grants.Identity)
		err := p.server.opts.call("Producer.Write", func() error {
			refused.byProducer = p.server.producer.Write(ctx, cells)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return p.reportEachRefusal(len(ops)-len(cells)+len(refused.byProducer), refused.each)
}

// writeRefusals are those of one write. They are made as they are reported, since a small
// frame can have a great many ops.
type writeRefusals struct {
	ops        []Op
	writable   NodeSet
	byProducer []Refusal
}

func (w *writeRefusals) each(yield func(Refusal) bool) {
	for i := range w.ops {
		op := &w.ops[i]
		err := screenWrite(op, w.writable)
		if err == nil {
			continue
		}
		// An op names either a node or an edge, and leaves the other zero.
		if !yield(Refusal{Node: max(op.Node.ID, op.Edge.Dependent), Err: err}) {
			return
		}
	}
	slices.Values(w.byProducer)(yield)
}

// screenWrites divides a peer's ops into the cells that it may set, and the rest.
// A cell that is granted only by its key is given that key, for the Producer to check.
func screenWrites(ops []Op, writable NodeSet, keyOf func(NodeID) string) ([]Node, *writeRefusals) {
	allowed := 0
	for i := range ops {
		op := &ops[i]
		if !writable.Has(op.Node.ID) {
			op.Node.Key = keyOf(op.Node.ID)
		}
		if screenWrite(op, writable) == nil {
			allowed++
		}
	}

	cells := make([]Node, 0, allowed)
	for i := range ops {
		if screenWrite(&ops[i], writable) == nil {
			cells = append(cells, ops[i].Node)
		}
	}
	return cells, &writeRefusals{ops: ops, writable: writable}
}

// screenWrite returns why a peer may not send an op, or nil.
func screenWrite(op *Op, writable NodeSet) error {
	switch {
	case op.Type != OpCellSet:
		return errNotAWrite
	case !writable.HasNode(op.Node):
		return ErrDenied
	case op.Node.Value.Blob != nil:
		return errNotInline
	}
	return nil
}

// reportRefusals tells the application of the ops that were not written. Only a panic gives an error.
func (p *Peer) reportRefusals(refused []Refusal) error {
	return p.reportEachRefusal(len(refused), slices.Values(refused))
}

// reportEachRefusal is reportRefusals for a sequence of that count.
func (p *Peer) reportEachRefusal(count int, refused iter.Seq[Refusal]) error {
	if count == 0 {
		return nil
	}
	p.server.refusals.Add(int64(count))

	opts := p.server.opts
	for first := range refused {
		opts.Logger.Warn("lazily: write refused", "peer", p, "node", uint64(first.Node), "error", first.Err, "ops", count)
		break
	}

	if opts.OnRefused == nil {
		return nil
	}
	return opts.call("Options.OnRefused", func() error {
		for r := range refused {
			opts.OnRefused(p, r)
		}
		return nil
	})
}
