package lazily

import "encoding/binary"

// In postcard, an integer is an LEB128 varint. Bytes, strings and lists start
// with their length, an enum with the index of its variant, and a struct is its
// fields back to back.

// These are the variants of a value. An op's payload has only the first two.
const (
	variantInline = iota
	variantBlob
	variantOpaque
)

// These are the bytes that say whether an optional value follows.
const (
	optionNone = 0
	optionSome = 1
)

// appendPostcard appends a message that has passed its check, in the layout of c.
func (m Message) appendPostcard(b []byte, c Codec) []byte {
	switch {
	case m.Snapshot != nil:
		b = append(b, kindSnapshot)
		return m.Snapshot.appendPostcard(b, c)
	case m.Delta != nil:
		b = append(b, kindDelta)
		return m.Delta.appendPostcard(b, c)
	case m.ResyncRequest != nil:
		return appendVarints(b, kindResyncRequest, m.ResyncRequest.FromEpoch)
	default:
		return appendVarints(b, kindOutboxAck, m.OutboxAck.ThroughEpoch)
	}
}

func (s *Snapshot) appendPostcard(b []byte, c Codec) []byte {
	b = appendVarints(b, s.Epoch)

	b = appendVarints(b, uint64(len(s.Nodes)))
	for i := range s.Nodes {
		b = s.Nodes[i].appendPostcard(b, c)
	}

	b = appendVarints(b, uint64(len(s.Edges)))
	for _, e := range s.Edges {
		b = appendVarints(b, e.Dependent, e.Dependency)
	}

	b = appendVarints(b, uint64(len(s.Roots)))
	return appendVarints(b, s.Roots...)
}

func (d *Delta) appendPostcard(b []byte, c Codec) []byte {
	b = appendVarints(b, d.BaseEpoch, d.Epoch, uint64(len(d.Ops)))
	for i := range d.Ops {
		op := &d.Ops[i]
		b = append(b, byte(op.Type-OpCellSet))
		switch op.Type {
		case OpCellSet, OpSlotValue:
			b = binary.AppendUvarint(b, uint64(op.Node.ID))
			if v := &op.Node.Value; v.Blob == nil {
				// Most values are inline, and this saves a call for each.
				b = append(b, variantInline)
				b = appendSized(b, v.Payload)
			} else {
				b = v.appendPostcard(b)
			}
		case OpInvalidate, OpNodeRemove:
			b = appendVarints(b, op.Node.ID)
		case OpNodeAdd:
			b = op.Node.appendPostcard(b, c)
		case OpEdgeAdd, OpEdgeRemove:
			b = appendVarints(b, op.Edge.Dependent, op.Edge.Dependency)
		}
	}
	return b
}

func (n *Node) appendPostcard(b []byte, c Codec) []byte {
	b = appendVarints(b, n.ID)
	b = appendSized(b, n.TypeTag)
	b = n.Value.appendPostcard(b)
	if c == Binary {
		return b // That layout has no key.
	}
	if n.Key == "" {
		return append(b, optionNone)
	}
	b = append(b, optionSome)
	return appendSized(b, n.Key)
}

func (v *Value) appendPostcard(b []byte) []byte {
	if v.Opaque {
		return append(b, variantOpaque)
	}
	if ref := v.Blob; ref != nil {
		return appendVarints(b, variantBlob, ref.Offset, ref.Len, ref.Generation, ref.Epoch, ref.Checksum)
	}
	b = append(b, variantInline)
	return appendSized(b, v.Payload)
}

func appendVarints[T ~uint64](b []byte, values ...T) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, uint64(v))
	}
	return b
}

// appendSized appends s after its length.
func appendSized[T string | []byte](b []byte, s T) []byte {
	b = binary.AppendUvarint(b, uint64(len(s)))
	return append(b, s...)
}
