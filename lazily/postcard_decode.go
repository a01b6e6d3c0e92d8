package lazily

import (
	"encoding/binary"
	"fmt"
	"slices"
	"unicode/utf8"
)

const (
	// maxIndexLen is the longest spelling of a variant's index, a 32-bit varint.
	maxIndexLen = 5
	// maxPrealloc bounds the items that a list's count alone may reserve.
	maxPrealloc = 256
)

type postcardDecoder struct {
	input
	codec    Codec
	maxItems int
}

func decodePostcard(b []byte, c Codec, maxItems int) (Message, error) {
	d := postcardDecoder{input: input{b: b}, codec: c, maxItems: maxItems}
	m := d.message()
	if d.i < len(b) {
		d.fail(d.i, fmt.Sprintf("%d bytes follow the message: is it in the other layout, binary or postcard?", len(b)-d.i))
	}
	if err := d.result(c); err != nil {
		return Message{}, err
	}
	return m, nil
}

func (d *postcardDecoder) message() (m Message) {
	switch kind := d.variant("kind of message", len(kindNames)); kind {
	case kindSnapshot:
		m.Snapshot = &Snapshot{
			Epoch: d.uint(),
			Nodes: postcardList(d, d.node),
			Edges: postcardList(d, d.edge),
			Roots: postcardList(d, func(id *NodeID) { *id = d.nodeID() }),
		}
	case kindDelta:
		m.Delta = &Delta{BaseEpoch: d.uint(), Epoch: d.uint(), Ops: postcardList(d, func(op *Op) {
			if !d.usualOp(op) {
				d.op(op)
			}
		})}
	case kindResyncRequest:
		m.ResyncRequest = &ResyncRequest{FromEpoch: d.uint()}
	case kindOutboxAck:
		m.OutboxAck = &OutboxAck{ThroughEpoch: d.uint()}
	default:
		d.refuseKind(0, kind)
	}
	return m
}

func (d *postcardDecoder) op(op *Op) {
	switch op.Type = OpCellSet + OpType(d.variant("op", len(opNames))); op.Type {
	case OpCellSet, OpSlotValue:
		op.Node.ID = d.nodeID()
		d.value(&op.Node.Value, variantBlob)
	case OpInvalidate, OpNodeRemove:
		op.Node.ID = d.nodeID()
	case OpNodeAdd:
		d.node(&op.Node)
	case OpEdgeAdd, OpEdgeRemove:
		d.edge(&op.Edge)
	}
}

// usualOp is the fast path of op. It reads a CellSet or SlotValue of fewer than 128 bytes, or moves nothing.
func (d *postcardDecoder) usualOp(op *Op) bool {
	b := d.b[d.i:]
	if len(b) == 0 || b[0] > byte(OpSlotValue-OpCellSet) {
		return false
	}
	id, idLen := binary.Uvarint(b[1:])
	if idLen <= 0 {
		return false
	}
	value := b[1+idLen:]
	if len(value) < 2 || value[0] != variantInline || value[1] >= 0x80 || int(value[1]) > len(value)-2 {
		return false
	}
	payload := d.alloc(int(value[1]))
	op.Type, op.Node.ID, op.Node.Value.Payload = OpCellSet+OpType(b[0]), NodeID(id), payload
	d.i += 1 + idLen + 2 + copy(payload, value[2:])
	return true
}

func (d *postcardDecoder) node(n *Node) {
	n.ID = d.nodeID()
	n.TypeTag = d.tag(d.text())
	d.value(&n.Value, variantOpaque)
	if d.codec == Postcard && d.option() {
		at := d.i
		n.Key = d.key(at, d.text())
	}
}

func (d *postcardDecoder) edge(e *Edge) { *e = Edge{Dependent: d.nodeID(), Dependency: d.nodeID()} }

func (d *postcardDecoder) value(v *Value, lastVariant int) {
	switch d.variant("kind of value", lastVariant+1) {
	case variantInline:
		n := d.count()
		v.Payload = d.alloc(n)
		d.i += copy(v.Payload, d.b[d.i:])
	case variantBlob:
		v.Blob = &BlobRef{Offset: d.uint(), Len: d.uint(), Generation: d.uint(), Epoch: d.uint(), Checksum: d.uint()}
	case variantOpaque:
		v.Opaque = true
	}
}

func postcardList[T any](d *postcardDecoder, read func(*T)) []T {
	at := d.i
	n := d.count()
	if n > d.maxItems {
		d.fail(at, fmt.Sprintf("a list of %d items is above the limit of %d (a sixteenth of Options.MaxFrameBytes)", n, d.maxItems))
	}
	if n == 0 || d.err != nil {
		return nil
	}
	list := make([]T, 0, min(n, maxPrealloc))
	for len(list) < n && d.err == nil {
		if len(list) == cap(list) {
			list = slices.Grow(list, min(len(list), n-len(list)))
		}
		list = list[:len(list)+1]
		read(&list[len(list)-1])
	}
	return list
}

func (d *postcardDecoder) nodeID() NodeID { return NodeID(d.uint()) }

func (d *postcardDecoder) uint() uint64 {
	n, size := binary.Uvarint(d.b[d.i:])
	switch {
	case size == 0:
		d.fail(len(d.b), "the message ends early")
	case size < 0:
		d.fail(d.i, "the varint does not fit in 64 bits")
	default:
		d.i += size
	}
	return n
}

// variant reads the index of one of count variants.
func (d *postcardDecoder) variant(what string, count int) int {
	at := d.i
	i := d.uint()
	if i >= uint64(count) || d.i-at > maxIndexLen {
		d.fail(at, fmt.Sprintf("unknown %s %d", what, i))
		return 0
	}
	return int(i)
}

// option reads the byte that says whether an optional value follows.
func (d *postcardDecoder) option() bool {
	at := d.i
	present := d.uint()
	if present > 1 || d.i-at > 1 {
		d.fail(at, "the byte before an optional key is neither 0 nor 1")
	}
	return present == 1
}

// count reads a number of things that each take at least a byte.
func (d *postcardDecoder) count() int {
	at := d.i
	n := d.uint()
	if left := len(d.b) - d.i; n > uint64(left) {
		d.fail(at, fmt.Sprintf("a length of %d, with only %d bytes left", n, left))
		return 0
	}
	return int(n)
}

func (d *postcardDecoder) text() []byte {
	n := d.count()
	at := d.i
	d.i += n
	s := d.b[at:d.i]
	if !utf8.Valid(s) {
		d.fail(at, "the string is not UTF-8")
	}
	return s
}
