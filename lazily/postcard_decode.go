package lazily

import (
	"encoding/binary"
	"fmt"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily/internal/cursor"
)

const (
	// maxIndexLen is the longest spelling of a variant's index, a 32-bit varint.
	maxIndexLen = 5
	// maxOneByteVarint is the largest integer that is spelled as itself.
	maxOneByteVarint = 0x7f

	// maxItemsOption is the option from which a Server derives its limit on a list.
	maxItemsOption option.Name = "Options.MaxFrameBytes"
)

// A postcardDecoder has the grammar of messages in both compact layouts. Each of its
// methods reads what it is named for, and leaves any fault in the Cursor.
type postcardDecoder struct {
	cursor.Cursor
	tags     tagCache
	codec    Codec // This is Binary or Postcard.
	maxItems int   // No list may be longer.
}

// decodePostcard reads one message that takes up all of b.
func decodePostcard(b []byte, c Codec, maxItems int) (Message, error) {
	d := postcardDecoder{Cursor: cursor.Cursor{Buf: b}, codec: c, maxItems: maxItems}
	m := d.message()
	if left := d.Remaining(); left > 0 {
		const hint = "is it in the other layout, binary or postcard?"
		d.Fail(d.Pos, fmt.Sprintf("%d bytes follow the message: %s", left, hint))
	}
	if d.Failed() {
		return Message{}, decodeError(c, d.Fault)
	}
	return m, nil
}

func (d *postcardDecoder) message() Message {
	var m Message
	switch kind := d.variant("kind of message", len(kindNames)); kind {
	case kindSnapshot:
		m.Snapshot = d.snapshot()
	case kindDelta:
		m.Delta = d.delta()
	case kindResyncRequest:
		m.ResyncRequest = &ResyncRequest{FromEpoch: d.uint()}
	case kindOutboxAck:
		m.OutboxAck = &OutboxAck{ThroughEpoch: d.uint()}
	default:
		refuseKind(&d.Cursor, kind)
	}
	return m
}

func (d *postcardDecoder) snapshot() *Snapshot {
	s := new(Snapshot)
	s.Epoch = d.uint()
	s.Nodes = postcardList(d, d.node)
	s.Edges = postcardList(d, d.edge)
	s.Roots = postcardList(d, func(id *NodeID) { *id = d.nodeID() })
	return s
}

func (d *postcardDecoder) delta() *Delta {
	delta := new(Delta)
	delta.BaseEpoch = d.uint()
	delta.Epoch = d.uint()
	delta.Ops = postcardList(d, func(op *Op) {
		if !d.fastOp(op) {
			d.op(op)
		}
	})
	return delta
}

func (d *postcardDecoder) op(op *Op) {
	i := d.variant("op", len(opNames))
	op.Type = OpCellSet + OpType(i)
	switch op.Type {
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

// fastOp is the fast path of op, for a CellSet or SlotValue with fewer than 128 inline
// bytes. On any other input it reports false, records no fault and consumes nothing.
func (d *postcardDecoder) fastOp(op *Op) bool {
	// The value starts with its variant and its length, which take a byte each.
	const valueHeaderLen = 2

	b := d.Rest()
	if len(b) == 0 || b[0] > byte(OpSlotValue-OpCellSet) {
		return false
	}
	id, idLen := binary.Uvarint(b[1:])
	if idLen <= 0 {
		return false
	}
	value := b[1+idLen:]
	if len(value) < valueHeaderLen || value[0] != variantInline {
		return false
	}
	size := int(value[1])
	if size > maxOneByteVarint || size > len(value)-valueHeaderLen {
		return false
	}

	payload := d.Alloc(size)
	op.Type = OpCellSet + OpType(b[0])
	op.Node.ID = NodeID(id)
	op.Node.Value.Payload = payload
	d.Pos += 1 + idLen + valueHeaderLen + size
	copy(payload, value[valueHeaderLen:])
	return true
}

func (d *postcardDecoder) node(n *Node) {
	n.ID = d.nodeID()
	n.TypeTag = d.tags.intern(d.text())
	d.value(&n.Value, variantOpaque)
	if d.codec == Binary {
		return
	}
	if present := d.option(); present {
		start := d.Pos
		text := d.text()
		n.Key = parseKey(&d.Cursor, start, text)
	}
}

func (d *postcardDecoder) edge(e *Edge) {
	e.Dependent = d.nodeID()
	e.Dependency = d.nodeID()
}

// value reads a value whose variant is at most lastVariant.
func (d *postcardDecoder) value(v *Value, lastVariant int) {
	switch d.variant("kind of value", lastVariant+1) {
	case variantInline:
		size := d.count()
		v.Payload = d.Alloc(size)
		copy(v.Payload, d.Rest())
		d.Pos += size
	case variantBlob:
		v.Blob = d.blobRef()
	case variantOpaque:
		v.Opaque = true
	}
}

func (d *postcardDecoder) blobRef() *BlobRef {
	ref := new(BlobRef)
	ref.Offset = d.uint()
	ref.Len = d.uint()
	ref.Generation = d.uint()
	ref.Epoch = d.uint()
	ref.Checksum = d.uint()
	return ref
}

// postcardList reads a list, and calls readItem to fill in each item. The list grows
// with the items that are read, and not with the count that the peer declared.
func postcardList[T any](d *postcardDecoder, readItem func(*T)) []T {
	start := d.Pos
	n := d.count()
	d.checkItems(start, uint64(n))
	if n == 0 || d.Failed() {
		return nil
	}

	list := make([]T, 0, min(n, cursor.MaxPrealloc))
	for len(list) < n && !d.Failed() {
		if len(list) == cap(list) {
			list = append(make([]T, 0, nextListSize(len(list), n)), list...)
		}
		list = list[:len(list)+1]
		readItem(&list[len(list)-1])
	}
	return list
}

// nextListSize returns the room for a list that declares n items, of which read have been found. It
// follows what has been found, and is chosen so that the last copy is of a small part of the list.
func nextListSize(read, n int) int {
	const growth = 8
	size := n
	for size/growth > read {
		size /= growth
	}
	return size
}

// checkItems fails at start if a list of n items is above the limit.
func (d *postcardDecoder) checkItems(start int, n uint64) {
	if n > uint64(d.maxItems) {
		const format = "a list of %d items is above the limit of %d (a sixteenth of %s)"
		d.FailAs(maxItemsOption, start, fmt.Sprintf(format, n, d.maxItems, maxItemsOption))
	}
}

func (d *postcardDecoder) nodeID() NodeID { return NodeID(d.uint()) }

func (d *postcardDecoder) uint() uint64 {
	n, size := binary.Uvarint(d.Rest())
	switch {
	case size == 0:
		d.Fail(len(d.Buf), "the message ends early")
	case size < 0:
		d.Fail(d.Pos, "the varint does not fit in 64 bits")
	default:
		d.Pos += size
	}
	return n
}

// variant reads the index of one of count variants.
func (d *postcardDecoder) variant(what string, count int) int {
	start := d.Pos
	i := d.uint()
	if i >= uint64(count) || d.Pos-start > maxIndexLen {
		d.Fail(start, fmt.Sprintf("unknown %s %d", what, i))
		return 0
	}
	return int(i)
}

// option reads the byte that says whether an optional value follows.
func (d *postcardDecoder) option() bool {
	start := d.Pos
	flag := d.uint()
	if flag > optionSome || d.Pos-start > 1 {
		d.Fail(start, "the byte before an optional key is neither 0 nor 1")
	}
	return flag == optionSome
}

// count reads a number of things that each take at least a byte.
func (d *postcardDecoder) count() int {
	start := d.Pos
	n := d.uint()
	if left := d.Remaining(); n > uint64(left) {
		d.Fail(start, fmt.Sprintf("a length of %d, with only %d bytes left", n, left))
		return 0
	}
	return int(n)
}

// text reads a string, and returns it as a slice of the input.
func (d *postcardDecoder) text() []byte {
	size := d.count()
	start := d.Pos
	d.Pos += size
	text := d.Buf[start:d.Pos]
	if !utf8.Valid(text) {
		d.Fail(start, "the string is not UTF-8")
	}
	return text
}
