package lazilynats

import (
	"errors"
	"fmt"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

// A write is a NATS request from a Relay to the Owner, whose body is a record of CellSet
// ops. The Relay repeats the request until it is answered, always with the same ID in
// this header.
const headerID = "Triwire-Id"

// These limits keep a writeReply within one message. What is beyond them is not reported.
const (
	maxRefusals    = 100
	maxReasonRunes = 200
)

// A writeReply is the Owner's answer to a write, as JSON.
type writeReply struct {
	After   position // The graph shows the write from this position on.
	Refused []refusal
}

// A refusal is a lazily.Refusal as JSON.
type refusal struct {
	Node    lazily.NodeID
	NotCell bool
	Reason  string
}

func encodeRefusal(r lazily.Refusal) refusal {
	reason := fmt.Sprintf("%.*s", maxReasonRunes, r.Err)
	// A panic's value and stack stay in this process.
	if _, panicked := errors.AsType[*guard.PanicError](r.Err); panicked {
		reason = "the owner panicked"
	}
	return refusal{Node: r.Node, NotCell: errors.Is(r.Err, lazily.ErrNotCell), Reason: reason}
}

func decodeRefusal(r refusal) lazily.Refusal {
	if r.NotCell {
		return lazily.Refusal{Node: r.Node, Err: lazily.ErrNotCell}
	}
	return lazily.Refusal{Node: r.Node, Err: errors.New(r.Reason)}
}

// encodeWrite returns the body of a write. The position in its record means nothing.
func encodeWrite(cells []lazily.Node) ([]byte, error) {
	delta := new(lazily.Delta)
	for _, cell := range cells {
		delta.Ops = append(delta.Ops, lazily.CellSet(cell.ID, cell.Value))
	}
	return encodeRecord(position{}, lazily.Message{Delta: delta})
}

// decodeWrite returns the cells of a write, with only their IDs and payloads.
func decodeWrite(body []byte) ([]lazily.Node, error) {
	_, m, err := decodeRecord(body)
	if err != nil {
		return nil, err
	}
	if m.Delta == nil {
		return nil, errors.New("it is no Delta")
	}
	var cells []lazily.Node
	for _, op := range m.Delta.Ops {
		cells = append(cells, lazily.Node{ID: op.Node.ID, Value: lazily.Payload(op.Node.Value.Payload)})
	}
	return cells, nil
}
