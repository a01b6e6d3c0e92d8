package lazily

import (
	"fmt"
	"slices"

	"github.com/triwire/triwire/lazily/internal/jsonwire"
)

// These are the fields of each struct on the wire.
var (
	snapshotShape = jsonwire.NewShape("epoch", "nodes", "edges", "roots")
	deltaShape    = jsonwire.NewShape("base_epoch", "epoch", "ops")
	resyncShape   = jsonwire.NewShape("from_epoch")
	ackShape      = jsonwire.NewShape("through_epoch")
	nodeShape     = jsonwire.NewShape("node", "type_tag", "state").WithOptional("key")
	setShape      = jsonwire.NewShape("node", "payload")
	nodeIDShape   = jsonwire.NewShape("node")
	edgeShape     = jsonwire.NewShape("dependent", "dependency")
	blobShape     = jsonwire.NewShape("offset", "len", "generation", "epoch", "checksum").WithOptional("backend")
	remoteOpShape = jsonwire.NewShape("kind", "node")
)

var (
	// A node's state and an op's payload differ in what they call inline bytes.
	stateVariants   = []string{variantInline: "Payload", variantBlob: "SharedBlob"}
	payloadVariants = []string{variantInline: "Inline", variantBlob: "SharedBlob"}

	// queueOps are defined by later versions of the protocol.
	queueOps = []string{"QueuePush", "QueuePop", "QueueClose"}
	knownOps = slices.Concat(opNames, queueOps)
)

// A jsonDecoder has the grammar of messages in JSON. Each of its methods reads what
// it is named for, and leaves any fault in the Scanner.
type jsonDecoder struct {
	jsonwire.Scanner
	tags tagCache
}

// decodeJSON reads one T that takes up all of b.
func decodeJSON[T any](b []byte, read func(*jsonDecoder) T) (T, error) {
	d := jsonDecoder{Scanner: jsonwire.NewScanner(b)}
	v := read(&d)
	d.ExpectEnd()
	if d.Failed() {
		var zero T
		return zero, decodeError(JSON, d.Fault)
	}
	return v, nil
}

func (d *jsonDecoder) message() Message {
	var m Message
	switch kind := d.OpenVariant("kind of message", kindNames); kind {
	case kindSnapshot:
		m.Snapshot = new(d.snapshot())
	case kindDelta:
		m.Delta = new(d.delta())
	case kindResyncRequest:
		m.ResyncRequest = &ResyncRequest{FromEpoch: d.onlyField(resyncShape)}
	case kindOutboxAck:
		m.OutboxAck = &OutboxAck{ThroughEpoch: d.onlyField(ackShape)}
	case kindCrdtSync, kindDeltaSinceRequest:
		// The message is read first, since only a well-formed one may be skipped.
		d.Skip()
		d.Expect('}')
		refuseKind(&d.Cursor, kind)
	}
	d.Expect('}')
	return m
}

func (d *jsonDecoder) snapshot() Snapshot {
	var s Snapshot
	obj := d.OpenObject(snapshotShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "epoch":
			s.Epoch = d.ReadUint()
		case "nodes":
			s.Nodes = jsonwire.ReadList(&d.Scanner, func(n *Node) { *n = d.node() })
		case "edges":
			s.Edges = jsonwire.ReadList(&d.Scanner, func(e *Edge) { *e = d.edge() })
		case "roots":
			s.Roots = jsonwire.ReadList(&d.Scanner, func(id *NodeID) { *id = d.nodeID() })
		}
	}
	return s
}

func (d *jsonDecoder) delta() Delta {
	var delta Delta
	obj := d.OpenObject(deltaShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "base_epoch":
			delta.BaseEpoch = d.ReadUint()
		case "epoch":
			delta.Epoch = d.ReadUint()
		case "ops":
			delta.Ops = jsonwire.ReadList(&d.Scanner, func(op *Op) {
				if !d.fastOp(op) {
					*op = d.op()
				}
			})
		}
	}
	return delta
}

func (d *jsonDecoder) op() Op {
	start := d.Pos
	i := d.OpenVariant("op", knownOps)
	if i >= len(opNames) {
		d.FailAs(ErrUnsupportedOp, start, fmt.Sprintf("op %s is not supported", knownOps[i]))
	}

	op := Op{Type: OpCellSet + OpType(i)}
	switch op.Type {
	case OpCellSet, OpSlotValue:
		op.Node = d.nodeWith(setShape)
	case OpInvalidate, OpNodeRemove:
		op.Node = d.nodeWith(nodeIDShape)
	case OpNodeAdd:
		op.Node = d.node()
	case OpEdgeAdd, OpEdgeRemove:
		op.Edge = d.edge()
	}
	d.Expect('}')
	return op
}

func (d *jsonDecoder) node() Node { return d.nodeWith(nodeShape) }

// nodeWith reads those of a node's fields that shape has.
func (d *jsonDecoder) nodeWith(shape *jsonwire.Shape) (n Node) {
	obj := d.OpenObject(shape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "node":
			n.ID = d.nodeID()
		case "type_tag":
			n.TypeTag = d.tags.intern(d.ReadString())
		case "state":
			n.Value = d.state()
		case "payload":
			n.Value = d.value(payloadVariants)
		case "key":
			n.Key = d.optionalKey()
		}
	}
	return n
}

func (d *jsonDecoder) nodeID() NodeID { return NodeID(d.ReadUint()) }

// optionalKey reads a node's key, and returns "" for null.
func (d *jsonDecoder) optionalKey() string {
	if d.AcceptNull() {
		return ""
	}
	start := d.Pos
	text := d.ReadString()
	return parseKey(&d.Cursor, start, text)
}

func (d *jsonDecoder) edge() Edge {
	var e Edge
	obj := d.OpenObject(edgeShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "dependent":
			e.Dependent = d.nodeID()
		case "dependency":
			e.Dependency = d.nodeID()
		}
	}
	return e
}

// state reads the value of a node, which unlike that of an op may be opaque.
func (d *jsonDecoder) state() Value {
	if d.Peek() == '"' {
		d.ReadEnum("state", []string{"Opaque"})
		return Value{Opaque: true}
	}
	return d.value(stateVariants)
}

// value reads inline bytes or a reference, under the names that variants gives them.
func (d *jsonDecoder) value(variants []string) Value {
	var v Value
	switch d.OpenVariant("kind of value", variants) {
	case variantInline:
		v.Payload = d.ReadBytes()
	case variantBlob:
		v.Blob = new(d.blobRef())
	}
	d.Expect('}')
	return v
}

func (d *jsonDecoder) blobRef() BlobRef {
	var ref BlobRef
	obj := d.OpenObject(blobShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "offset":
			ref.Offset = d.ReadUint()
		case "len":
			ref.Len = d.ReadUint()
		case "generation":
			ref.Generation = d.ReadUint()
		case "epoch":
			ref.Epoch = d.ReadUint()
		case "checksum":
			ref.Checksum = d.ReadUint()
		case "backend":
			if !d.AcceptNull() {
				ref.Backend = Backend(d.ReadEnum("backend", backendNames))
			}
		}
	}
	return ref
}

func (d *jsonDecoder) remoteOp() RemoteOp {
	var op RemoteOp
	obj := d.OpenObject(remoteOpShape)
	for d.NextField(&obj) {
		switch obj.Field {
		case "kind":
			op.Kind = d.opKind()
		case "node":
			op.Node = d.nodeID()
		}
	}
	return op
}

// opKind reads either of a kind's two spellings.
func (d *jsonDecoder) opKind() OpKind {
	i := d.ReadEnum("kind of access", opKindNames)
	return OpKind(i % opKinds)
}

// onlyField reads a struct that has one integer.
func (d *jsonDecoder) onlyField(shape *jsonwire.Shape) uint64 {
	var n uint64
	obj := d.OpenObject(shape)
	for d.NextField(&obj) {
		n = d.ReadUint()
	}
	return n
}
