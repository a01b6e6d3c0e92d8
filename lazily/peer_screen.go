package lazily

import (
	"fmt"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/lazily/internal/cursor"
	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

// ungrantedBytes is how much of a frame is decoded, if the peer may change nothing.
const ungrantedBytes = 4 << 10

var errUngranted = fmt.Errorf("%w: the peer may neither write nor send commands", ErrDenied)

func (g Grants) mayWriteAnything() bool { return g.Write != NodeSet{} }

// mayChangeAnything reports whether the peer has any use for a large frame.
func (p *Peer) mayChangeAnything() bool {
	grants := p.Grants()
	return grants.mayWriteAnything() || grants.Commands
}

// allowance returns how much the link keeps of a message that has begun to arrive.
func (p *Peer) allowance() int {
	if p.mayChangeAnything() {
		return framing.MaxLen
	}
	return ungrantedBytes
}

// intercept handles the frames that are not decoded as a Message: commands, and
// those that are too large for a peer with no grant.
func (p *Peer) intercept(frame []byte) (handled bool, err error) {
	codec := p.server.opts.Codec
	isCommand := p.agreed.hasCommands() && isCommandFrame(codec, frame)

	if p.link.trimmed {
		head := frame[:ungrantedBytes]
		if isCommand {
			return true, p.refuseCommandUnread(head)
		}
		return true, p.refuseWriteUnread(head)
	}
	if !isCommand {
		return false, nil
	}

	f, err := decodeCommandFrame(codec, frame)
	if err != nil || f.submit == nil {
		return true, err
	}
	return true, p.commands.accept(f.submit, len(frame))
}

// refuseCommandUnread answers a submit from its first bytes. If those do not say which
// command it is, only the end of the connection can keep the peer from waiting.
func (p *Peer) refuseCommandUnread(head []byte) error {
	f, _ := decodeCommandFrame(p.server.opts.Codec, head)
	if f.submit == nil {
		return nil
	}
	if f.submit.id == "" {
		return errUngranted
	}
	p.commands.answer(f.submit, turnAway(f.submit, errUngranted))
	return nil
}

// refuseWriteUnread refuses a Delta, as a whole, from its first bytes. It skips any other message.
func (p *Peer) refuseWriteUnread(head []byte) error {
	delta, err := decodeWriteHead(p.server.opts.Codec, head, p.maxItems())
	if delta == nil {
		return err
	}
	refusal := Refusal{Err: errUngranted}
	if len(delta.Ops) > 0 {
		refusal.Node = delta.Ops[0].Node.ID
	}
	p.acknowledge(delta)
	return p.reportRefusals([]Refusal{refusal})
}

// decodeWriteHead returns as much of a Delta as its first bytes have, or nil for another kind of message.
// It fails as the whole would if those bytes declare more than maxItems ops.
func decodeWriteHead(c Codec, head []byte, maxItems int) (*Delta, error) {
	if c == JSON {
		d := jsonDecoder{Scanner: jsonwire.NewScanner(head)}
		return d.message().Delta, nil
	}

	d := postcardDecoder{Cursor: cursor.Cursor{Buf: head}, codec: c, maxItems: maxItems}
	if d.uint() != kindDelta {
		return nil, nil
	}
	delta := &Delta{Ops: make([]Op, 1)}
	delta.BaseEpoch = d.uint()
	delta.Epoch = d.uint()
	start := d.Pos
	declared := d.uint()
	d.checkItems(start, declared)
	if d.Failed() {
		return nil, decodeError(c, d.Fault)
	}
	d.op(&delta.Ops[0])
	return delta, nil
}
