package lazilynats

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/reason"
)

// A call is an edit or a command, which a Relay sends as it does a write. It has this header,
// whose value is a callAttempt, and its body is a callBody. Both are JSON.
//
// An Owner of the first release cannot read one, so a Relay first sends an empty write, and sees
// from the reply what the Owner takes.
const headerCall = "Triwire-Call"

// A callAttempt is what differs between the requests of one call.
type callAttempt struct {
	// Repeat says that an earlier attempt may have arrived.
	Repeat bool
	// Since is the Answered of a reply that the Relay had before the first attempt.
	Since uint64
	// Wait is how long the Owner may keep the request, before it replies that it is still working.
	Wait time.Duration
}

func decodeAttempt(header nats.Header) (attempt callAttempt, err error) {
	err = json.Unmarshal([]byte(header.Get(headerCall)), &attempt)
	return attempt, err
}

// A callBody has either Edits or a Command.
type callBody struct {
	Edits   []wireEdit
	Command *lazily.Command
	// Limit is the time that the caller had left, or 0.
	Limit time.Duration
}

// A wireEdit is a lazily.Edit as JSON.
type wireEdit struct {
	ID           lazily.NodeID
	Key, TypeTag string
	Value, Old   []byte
	HasOld       bool
}

func encodeEdits(edits []lazily.Edit) []wireEdit {
	encoded := make([]wireEdit, len(edits))
	for i, e := range edits {
		encoded[i] = wireEdit{ID: e.ID, Key: e.Key, TypeTag: e.TypeTag, Value: e.Value.Payload}
		if e.Old != nil {
			encoded[i].Old = e.Old.Payload
			encoded[i].HasOld = true
		}
	}
	return encoded
}

func decodeEdits(encoded []wireEdit) []lazily.Edit {
	edits := make([]lazily.Edit, len(encoded))
	for i, e := range encoded {
		edits[i] = lazily.Edit{ID: e.ID, Key: e.Key, TypeTag: e.TypeTag, Value: lazily.Payload(e.Value)}
		if e.HasOld {
			edits[i].Old = new(lazily.Payload(e.Old))
		}
	}
	return edits
}

// reasons has the errors that a call's error can still match at the Relay.
var reasons = reason.Table{
	{Name: "unknown", Err: lazily.ErrOutcomeUnknown},
	{Name: "conflict", Err: lazily.ErrConflict},
	{Name: "denied", Err: lazily.ErrDenied},
	{Name: "not_found", Err: lazily.ErrNotFound},
	{Name: "not_cell", Err: lazily.ErrNotCell},
	{Name: "wrong_type", Err: lazily.ErrWrongType},
	{Name: "invalid", Err: lazily.ErrInvalid},
	{Name: "unsupported", Err: errors.ErrUnsupported},
}
