package lazily

import (
	"errors"
	"fmt"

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
			refusedByProducer := p.server.producer.Write(ctx, cells)
			refused = append(refused, refusedByProducer...)
			return nil
		})
		if err != nil {
			return err
		}
	}
	return p.reportRefusals(refused)
}

// screenWrites divides a peer's ops into the cells that it may set, and the rest.
// A cell that is granted only by its key is given that key, for the Producer to check.
func screenWrites(ops []Op, writable NodeSet, keyOf func(NodeID) string) (cells []Node, refused []Refusal) {
	for _, op := range ops {
		id := op.Node.ID
		if !writable.Has(id) {
			op.Node.Key = keyOf(id)
		}

		switch {
		case op.Type != OpCellSet:
			// An op names either a node or an edge, and leaves the other zero.
			refused = append(refused, Refusal{Node: max(id, op.Edge.Dependent), Err: errNotAWrite})
		case !writable.HasNode(op.Node):
			refused = append(refused, Refusal{Node: id, Err: ErrDenied})
		case op.Node.Value.Blob != nil:
			refused = append(refused, Refusal{Node: id, Err: errNotInline})
		default:
			cells = append(cells, op.Node)
		}
	}
	return cells, refused
}

// reportRefusals tells the application of the ops that were not written. Only a panic gives an error.
func (p *Peer) reportRefusals(refused []Refusal) error {
	if len(refused) == 0 {
		return nil
	}
	p.server.refusals.Add(int64(len(refused)))

	opts := p.server.opts
	first := refused[0]
	opts.Logger.Warn("lazily: write refused",
		"peer", p, "node", uint64(first.Node), "error", first.Err, "ops", len(refused))

	if opts.OnRefused == nil {
		return nil
	}
	return opts.call("Options.OnRefused", func() error {
		for _, r := range refused {
			opts.OnRefused(p, r)
		}
		return nil
	})
}
