package lazily

import "bytes"

// usualOp is the fast path of op, for a CellSet or SlotValue with inline bytes, spelled
// as we and the Rust crate spell it. It reports no fault, and moves nothing if it fails.
func (d *jsonDecoder) usualOp(op *Op) bool {
	opType, rest := OpCellSet, after(d.b[d.i:], `{"CellSet":{`)
	if rest == nil {
		opType, rest = OpSlotValue, after(d.b[d.i:], `{"SlotValue":{`)
	}
	rest = after(rest, `"node":`)
	var id NodeID
	digits := 0
	for ; digits < len(rest) && rest[digits]-'0' <= 9; digits++ {
		id = id*10 + NodeID(rest[digits]-'0')
	}
	if digits == 0 || digits > 19 || digits > 1 && rest[0] == '0' {
		return false
	}
	// Two short prefixes are compared inline, where one long one takes a call.
	rest = after(after(rest[digits:], `,"payload":`), `{"Inline":[`)
	end := bytes.IndexByte(rest, ']')
	if end <= 0 || after(rest[end:], "]}}}") == nil {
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

// after returns what follows prefix, or nil if b does not start with it.
func after(b []byte, prefix string) []byte {
	if len(b) < len(prefix) || string(b[:len(prefix)]) != prefix {
		return nil
	}
	return b[len(prefix):]
}
