package lazily

import (
	"bytes"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

// fastOp is the fast path of op, for a CellSet or SlotValue with inline bytes that is
// spelled as we and the Rust crate spell it. On any other input it reports false,
// records no fault and consumes nothing.
func (d *jsonDecoder) fastOp(op *Op) bool {
	// opEnd closes the array, the value, the op's fields and the op.
	const opEnd = "]}}}"

	opType := OpCellSet
	rest := framing.After(d.Rest(), `{"CellSet":{`)
	if rest == nil {
		opType = OpSlotValue
		rest = framing.After(d.Rest(), `{"SlotValue":{`)
	}

	rest = framing.After(rest, `"node":`)
	id, idLen := jsonwire.ParseShortUint(rest)
	if idLen == 0 {
		return false
	}

	// Two short prefixes are compared inline, where one long one takes a call.
	rest = framing.After(rest[idLen:], `,"payload":`)
	rest = framing.After(rest, `{"Inline":[`)
	end := bytes.IndexByte(rest, ']')
	if end <= 0 || framing.After(rest[end:], opEnd) == nil {
		return false
	}
	payload := d.Alloc(jsonwire.CountCommas(rest[:end]) + 1)
	if !jsonwire.ParseCanonicalBytes(payload, rest, end) {
		return false
	}

	op.Type = opType
	op.Node.ID = NodeID(id)
	op.Node.Value.Payload = payload
	d.Pos = len(d.Buf) - len(rest) + end + len(opEnd)
	return true
}
