package lazily

import (
	"errors"
	"fmt"
)

var (
	errNotAWrite = fmt.Errorf("%w: a peer can send no op but CellSet", ErrDenied)
	errNotInline = fmt.Errorf("%w: a write has to be inline", ErrInvalid)
)

const minItemLimit = 4096

// receive handles what the peer sends, in order, and returns io.EOF after the last.
func (p *Peer) receive() error {
	s := p.server
	// An op that is sent in 2 bytes takes 100 once it is decoded.
	maxItems := max(s.opts.MaxFrameBytes/16, minItemLimit)
	for {
		m, err := p.link.recv(false, maxItems)
		switch {
		case errors.Is(err, ErrUnsupportedOp):
			err = p.refuse([]Refusal{{Err: err}})
		case m.Delta != nil:
			err = p.write(m.Delta.Ops)
		case m.ResyncRequest != nil:
			s.dispatcher.resync(&p.sender.backlog)
		}
		if err != nil {
			return err
		}
	}
}

// write applies those ops that the peer is allowed, as one batch.
func (p *Peer) write(ops []Op) error {
	var cells []Node
	var refused []Refusal
	writable := p.Grants().Write
	for _, op := range ops {
		switch id := op.Node.ID; {
		case op.Type != OpCellSet:
			refused = append(refused, Refusal{max(id, op.Edge.Dependent), errNotAWrite})
		case !writable.Has(id):
			refused = append(refused, Refusal{id, ErrDenied})
		case op.Node.Value.Blob != nil:
			refused = append(refused, Refusal{id, errNotInline})
		default:
			cells = append(cells, op.Node)
		}
	}
	if len(cells) > 0 {
		if err := p.server.opts.guard("Producer.Write", func() error {
			refused = append(refused, p.server.producer.Write(p.link.ctx, cells)...)
			return nil
		}); err != nil {
			return err
		}
	}
	return p.refuse(refused)
}

func (p *Peer) refuse(refused []Refusal) error {
	if len(refused) == 0 {
		return nil
	}
	opts := p.server.opts
	p.server.refusals.Add(int64(len(refused)))
	opts.Logger.Warn("lazily: write refused", "peer", p, "node", uint64(refused[0].Node), "error", refused[0].Err, "ops", len(refused))
	return opts.guard("Options.OnRefused", func() error {
		for i := 0; opts.OnRefused != nil && i < len(refused); i++ {
			opts.OnRefused(p, refused[i])
		}
		return nil
	})
}
