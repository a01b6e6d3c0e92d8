package lazily

import (
	"strconv"
)

func (m Message) appendJSON(b []byte) []byte {
	switch {
	case m.Snapshot != nil:
		b = m.Snapshot.appendJSON(append(b, `{"Snapshot":`...))
	case m.Delta != nil:
		b = m.Delta.appendJSON(append(b, `{"Delta":`...))
	case m.ResyncRequest != nil:
		b = append(appendField(b, `{"ResyncRequest":{"from_epoch":`, m.ResyncRequest.FromEpoch), '}')
	case m.OutboxAck != nil:
		b = append(appendField(b, `{"OutboxAck":{"through_epoch":`, m.OutboxAck.ThroughEpoch), '}')
	}
	return append(b, '}')
}

func (s *Snapshot) appendJSON(b []byte) []byte {
	b = appendField(b, `{"epoch":`, s.Epoch)
	b = appendList(append(b, `,"nodes":`...), s.Nodes, (*Node).appendJSON)
	b = appendList(append(b, `,"edges":`...), s.Edges, (*Edge).appendJSON)
	b = appendList(append(b, `,"roots":`...), s.Roots, func(id *NodeID, b []byte) []byte { return appendField(b, "", *id) })
	return append(b, '}')
}

func (d *Delta) appendJSON(b []byte) []byte {
	b = appendField(b, `{"base_epoch":`, d.BaseEpoch)
	b = appendField(b, `,"epoch":`, d.Epoch)
	b = appendList(append(b, `,"ops":`...), d.Ops, (*Op).appendJSON)
	return append(b, '}')
}

func (op *Op) appendJSON(b []byte) []byte {
	b = append(append(append(b, `{"`...), op.Type.String()...), `":`...)
	switch op.Type {
	case OpCellSet, OpSlotValue:
		b = appendField(b, `{"node":`, op.Node.ID)
		b = append(op.Node.Value.appendVariant(append(b, `,"payload":`...), `{"Inline":`), '}')
	case OpInvalidate, OpNodeRemove:
		b = append(appendField(b, `{"node":`, op.Node.ID), '}')
	case OpNodeAdd:
		b = op.Node.appendJSON(b)
	case OpEdgeAdd, OpEdgeRemove:
		b = op.Edge.appendJSON(b)
	}
	return append(b, '}')
}

func (n *Node) appendJSON(b []byte) []byte {
	b = appendField(b, `{"node":`, n.ID)
	b = appendString(append(b, `,"type_tag":`...), n.TypeTag)
	b = n.Value.appendJSON(append(b, `,"state":`...))
	if n.Key != "" {
		b = appendString(append(b, `,"key":`...), n.Key)
	}
	return append(b, '}')
}

func (e *Edge) appendJSON(b []byte) []byte {
	b = appendField(b, `{"dependent":`, e.Dependent)
	return append(appendField(b, `,"dependency":`, e.Dependency), '}')
}

func (v *Value) appendJSON(b []byte) []byte { return v.appendVariant(b, `{"Payload":`) }

func (v *Value) appendVariant(b []byte, inline string) []byte {
	switch {
	case v.Opaque:
		return append(b, `"Opaque"`...)
	case v.Blob != nil:
		return append(v.Blob.appendJSON(append(b, `{"SharedBlob":`...)), '}')
	}
	return append(appendBytes(append(b, inline...), v.Payload), '}')
}

func (r *BlobRef) appendJSON(b []byte) []byte {
	b = appendField(b, `{"offset":`, r.Offset)
	b = appendField(b, `,"len":`, r.Len)
	b = appendField(b, `,"generation":`, r.Generation)
	b = appendField(b, `,"epoch":`, r.Epoch)
	b = appendField(b, `,"checksum":`, r.Checksum)
	if r.Backend != BackendShm {
		b = appendString(append(b, `,"backend":`...), r.Backend.String())
	}
	return append(b, '}')
}

func appendField[T ~uint64](b []byte, prefix string, n T) []byte {
	return strconv.AppendUint(append(b, prefix...), uint64(n), 10)
}

func appendList[T any](b []byte, list []T, appendItem func(*T, []byte) []byte) []byte {
	b = append(b, '[')
	for i := range list {
		if i > 0 {
			b = append(b, ',')
		}
		b = appendItem(&list[i], b)
	}
	return append(b, ']')
}
