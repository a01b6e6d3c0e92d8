package lazily

import "encoding/binary"

// In postcard, an integer is an LEB128 varint. Bytes, strings and lists start
// with their length, an enum with the index of its variant, and a struct is its
// fields back to back.

// The variants of a value. An op's payload has only the first two.
const (
	variantInline = iota
	variantBlob
	variantOpaque
)

func (m Message) appendPostcard(b []byte, c Codec) []byte {
	switch {
	case m.Snapshot != nil:
		return m.Snapshot.appendPostcard(append(b, kindSnapshot), c)
	case m.Delta != nil:
		return m.Delta.appendPostcard(append(b, kindDelta), c)
	case m.ResyncRequest != nil:
		return appendVarints(b, kindResyncRequest, m.ResyncRequest.FromEpoch)
	default:
		return appendVarints(b, kindOutboxAck, m.OutboxAck.ThroughEpoch)
	}
}

func (s *Snapshot) appendPostcard(b []byte, c Codec) []byte {
	b = appendVarints(b, s.Epoch, uint64(len(s.Nodes)))
	for i := range s.Nodes {
		b = s.Nodes[i].appendPostcard(b, c)
	}
	b = appendVarints(b, uint64(len(s.Edges)))
	for _, e := range s.Edges {
		b = appendVarints(b, e.Dependent, e.Dependency)
	}
	return appendVarints(appendVarints(b, uint64(len(s.Roots))), s.Roots...)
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
				b = appendSized(append(b, variantInline), v.Payload)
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
	b = n.Value.appendPostcard(appendSized(appendVarints(b, n.ID), n.TypeTag))
	switch {
	case c == Binary:
		return b
	case n.Key == "":
		return append(b, 0)
	}
	return appendSized(append(b, 1), n.Key)
}

func (v *Value) appendPostcard(b []byte) []byte {
	switch r := v.Blob; {
	case v.Opaque:
		return append(b, variantOpaque)
	case r != nil:
		return appendVarints(b, variantBlob, r.Offset, r.Len, r.Generation, r.Epoch, r.Checksum)
	}
	return appendSized(append(b, variantInline), v.Payload)
}

func appendVarints[T ~uint64](b []byte, values ...T) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, uint64(v))
	}
	return b
}

func appendSized[T string | []byte](b []byte, s T) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}
