package lazilynats

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/identity"
)

// A write is a NATS request from a Relay to the Owner, whose body is a record of CellSet
// ops. The Relay repeats the request until it is answered, always with the same ID in
// this header.
const headerID = "Triwire-Id"

// headerSender has the lazily.Identity of a request's sender in base64, if it has one.
const headerSender = "Triwire-Sender"

func setSender(ctx context.Context, header nats.Header) {
	if sender := lazily.Identity(ctx); sender != "" {
		header.Set(headerSender, base64.StdEncoding.EncodeToString([]byte(sender)))
	}
}

// withSender returns a context with the identity that a request has. One that is malformed counts as none.
func withSender(ctx context.Context, header nats.Header) context.Context {
	sender, err := base64.StdEncoding.DecodeString(header.Get(headerSender))
	if err != nil {
		return ctx
	}
	return identity.With(ctx, string(sender))
}

// These limits keep a writeReply within one message. What is beyond them is not reported.
const (
	maxRefusals    = 100
	maxReasonRunes = 200
)

// A writeReply is the Owner's answer to a write or a call, as JSON.
type writeReply struct {
	After   position // The graph shows the write from this position on.
	Refused []refusal

	// The first release has none of the fields below, and skips them.

	TakesCalls, TakesEdits bool
	Answered               uint64 // The Owner has remembered this many replies, ever.

	Reason  string // This says why a call failed, and is empty if it did not.
	Working bool   // The call is running, and has to be asked for again. No other field is set.
	Busy    bool   // The call has not begun, and has to be sent again. No other field is set.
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
		op := lazily.CellSet(cell.ID, cell.Value)
		if cell.Key != "" {
			// Only this op can carry the key. An Owner reads an ID and a payload from an op of any type.
			op = lazily.NodeAdd(lazily.Node{ID: cell.ID, Key: cell.Key, Value: cell.Value})
		}
		delta.Ops = append(delta.Ops, op)
	}
	return encodeRecord(position{}, lazily.Message{Delta: delta})
}

// decodeWrite returns the cells of a write, with only their IDs, keys and payloads.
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
		n := op.Node
		cells = append(cells, lazily.Node{ID: n.ID, Key: n.Key, Value: lazily.Payload(n.Value.Payload)})
	}
	return cells, nil
}
