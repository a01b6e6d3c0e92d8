package lazily

import (
	"bytes"

	"github.com/triwire/triwire/internal/framing"
)

// usualOp is the fast path of op, for a CellSet or SlotValue with inline bytes, spelled
// as we and the Rust crate spell it. It reports no fault, and moves nothing if it fails.
func (d *jsonDecoder) usualOp(op *Op) bool {
	opType, rest := OpCellSet, framing.After(d.b[d.i:], `{"CellSet":{`)
	if rest == nil {
		opType, rest = OpSlotValue, framing.After(d.b[d.i:], `{"SlotValue":{`)
	}
	rest = framing.After(rest, `"node":`)
	var id NodeID
	digits := 0
	for ; digits < len(rest) && rest[digits]-'0' <= 9; digits++ {
		id = id*10 + NodeID(rest[digits]-'0')
	}
	if digits == 0 || digits > 19 || digits > 1 && rest[0] == '0' {
		return false
	}
	// Two short prefixes are compared inline, where one long one takes a call.
	rest = framing.After(framing.After(rest[digits:], `,"payload":`), `{"Inline":[`)
	end := bytes.IndexByte(rest, ']')
	if end <= 0 || framing.After(rest[end:], "]}}}") == nil {
		return false
	}
	payload := d.alloc(bytes.Count(rest[:end], []byte{','}) + 1)
	if !scanBytes(payload, rest, end) {
		return false
	}
	op.Type, op.Node.ID, op.Node.Value.Payload = opType, id, payload
	d.i = len(d.b) - len(rest) + end + len("]}}}")
	return true
}
