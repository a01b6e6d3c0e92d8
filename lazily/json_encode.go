package lazily

import (
	"strconv"

	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

// The appendJSON methods write the canonical form of a value that has passed its check.

func (m Message) appendJSON(b []byte) []byte {
	switch {
	case m.Snapshot != nil:
		b = append(b, `{"Snapshot":`...)
		b = m.Snapshot.appendJSON(b)
	case m.Delta != nil:
		b = append(b, `{"Delta":`...)
		b = m.Delta.appendJSON(b)
	case m.ResyncRequest != nil:
		b = appendUintField(b, `{"ResyncRequest":{"from_epoch":`, m.ResyncRequest.FromEpoch)
		b = append(b, '}')
	case m.OutboxAck != nil:
		b = appendUintField(b, `{"OutboxAck":{"through_epoch":`, m.OutboxAck.ThroughEpoch)
		b = append(b, '}')
	}
	return append(b, '}')
}

func (s *Snapshot) appendJSON(b []byte) []byte {
	b = appendUintField(b, `{"epoch":`, s.Epoch)
	b = append(b, `,"nodes":`...)
	b = jsonwire.AppendList(b, s.Nodes, (*Node).appendJSON)
	b = append(b, `,"edges":`...)
	b = jsonwire.AppendList(b, s.Edges, (*Edge).appendJSON)
	b = append(b, `,"roots":`...)
	b = jsonwire.AppendList(b, s.Roots, (*NodeID).appendJSON)
	return append(b, '}')
}

func (d *Delta) appendJSON(b []byte) []byte {
	b = appendUintField(b, `{"base_epoch":`, d.BaseEpoch)
	b = appendUintField(b, `,"epoch":`, d.Epoch)
	b = append(b, `,"ops":`...)
	b = jsonwire.AppendList(b, d.Ops, (*Op).appendJSON)
	return append(b, '}')
}

func (op *Op) appendJSON(b []byte) []byte {
	b = append(b, `{"`...)
	b = append(b, op.Type.String()...)
	b = append(b, `":`...)

	switch op.Type {
	case OpCellSet, OpSlotValue:
		b = appendUintField(b, `{"node":`, op.Node.ID)
		b = append(b, `,"payload":`...)
		b = op.Node.Value.appendVariant(b, `{"Inline":`)
		b = append(b, '}')
	case OpInvalidate, OpNodeRemove:
		b = appendUintField(b, `{"node":`, op.Node.ID)
		b = append(b, '}')
	case OpNodeAdd:
		b = op.Node.appendJSON(b)
	case OpEdgeAdd, OpEdgeRemove:
		b = op.Edge.appendJSON(b)
	}
	return append(b, '}')
}

func (n *Node) appendJSON(b []byte) []byte {
	b = appendUintField(b, `{"node":`, n.ID)
	b = append(b, `,"type_tag":`...)
	b = jsonwire.AppendString(b, n.TypeTag)
	b = append(b, `,"state":`...)
	b = n.Value.appendJSON(b)
	if n.Key != "" {
		b = append(b, `,"key":`...)
		b = jsonwire.AppendString(b, n.Key)
	}
	return append(b, '}')
}

func (id *NodeID) appendJSON(b []byte) []byte {
	return strconv.AppendUint(b, uint64(*id), 10)
}

func (e *Edge) appendJSON(b []byte) []byte {
	b = appendUintField(b, `{"dependent":`, e.Dependent)
	b = appendUintField(b, `,"dependency":`, e.Dependency)
	return append(b, '}')
}

// appendJSON appends v as the state of a node.
func (v *Value) appendJSON(b []byte) []byte {
	return v.appendVariant(b, `{"Payload":`)
}

// appendVariant appends v. Inline bytes follow inlinePrefix, since a node and an op
// have different names for them.
func (v *Value) appendVariant(b []byte, inlinePrefix string) []byte {
	if v.Opaque {
		return append(b, `"Opaque"`...)
	}
	if v.Blob != nil {
		b = append(b, `{"SharedBlob":`...)
		b = v.Blob.appendJSON(b)
		return append(b, '}')
	}
	b = append(b, inlinePrefix...)
	b = jsonwire.AppendBytes(b, v.Payload)
	return append(b, '}')
}

func (r *BlobRef) appendJSON(b []byte) []byte {
	b = appendUintField(b, `{"offset":`, r.Offset)
	b = appendUintField(b, `,"len":`, r.Len)
	b = appendUintField(b, `,"generation":`, r.Generation)
	b = appendUintField(b, `,"epoch":`, r.Epoch)
	b = appendUintField(b, `,"checksum":`, r.Checksum)
	if r.Backend != BackendShm {
		b = append(b, `,"backend":`...)
		b = jsonwire.AppendString(b, r.Backend.String())
	}
	return append(b, '}')
}

// appendUintField appends prefix, which ends with the name of a field, and then n.
func appendUintField[T ~uint64](b []byte, prefix string, n T) []byte {
	b = append(b, prefix...)
	return strconv.AppendUint(b, uint64(n), 10)
}
