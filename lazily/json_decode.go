package lazily

import (
	"fmt"
	"slices"
)

var (
	snapshotShape = &shape{[]string{"epoch", "nodes", "edges", "roots"}, 4}
	deltaShape    = &shape{[]string{"base_epoch", "epoch", "ops"}, 3}
	resyncShape   = &shape{[]string{"from_epoch"}, 1}
	ackShape      = &shape{[]string{"through_epoch"}, 1}
	nodeShape     = &shape{[]string{"node", "type_tag", "state", "key"}, 3}
	setShape      = &shape{[]string{"node", "payload"}, 2}
	nodeIDShape   = &shape{[]string{"node"}, 1}
	edgeShape     = &shape{[]string{"dependent", "dependency"}, 2}
	blobShape     = &shape{[]string{"offset", "len", "generation", "epoch", "checksum", "backend"}, 5}
	remoteOpShape = &shape{[]string{"kind", "node"}, 2}

	// A node's state and an op's payload differ in what they call inline bytes.
	stateVariants   = []string{"Payload", "SharedBlob"}
	payloadVariants = []string{"Inline", "SharedBlob"}

	// queueOps are defined by later versions of the protocol.
	queueOps = []string{"QueuePush", "QueuePop", "QueueClose"}
)

func (d *jsonDecoder) message() (m Message) {
	switch kind := d.variant("kind of message", kindNames); kind {
	case kindSnapshot:
		m.Snapshot = new(d.snapshot())
	case kindDelta:
		m.Delta = new(d.delta())
	case kindResyncRequest:
		m.ResyncRequest = &ResyncRequest{FromEpoch: d.onlyField(resyncShape)}
	case kindOutboxAck:
		m.OutboxAck = &OutboxAck{ThroughEpoch: d.onlyField(ackShape)}
	case kindCrdtSync, kindDeltaSinceRequest:
		d.skip(0)
		d.expect('}')
		d.refuseKind(0, kind)
	}
	d.expect('}')
	return m
}

func (d *jsonDecoder) snapshot() (s Snapshot) {
	for o := d.open(snapshotShape); d.field(&o); {
		switch o.name {
		case "epoch":
			s.Epoch = d.uint()
		case "nodes":
			s.Nodes = jsonList(d, func(d *jsonDecoder, n *Node) { *n = d.node() })
		case "edges":
			s.Edges = jsonList(d, func(d *jsonDecoder, e *Edge) { *e = d.edge() })
		case "roots":
			s.Roots = jsonList(d, func(d *jsonDecoder, id *NodeID) { *id = d.nodeID() })
		}
	}
	return s
}

func (d *jsonDecoder) delta() (delta Delta) {
	for o := d.open(deltaShape); d.field(&o); {
		switch o.name {
		case "base_epoch":
			delta.BaseEpoch = d.uint()
		case "epoch":
			delta.Epoch = d.uint()
		case "ops":
			delta.Ops = jsonList(d, func(d *jsonDecoder, op *Op) {
				if !d.usualOp(op) {
					*op = d.op()
				}
			})
		}
	}
	return delta
}

func (d *jsonDecoder) op() (op Op) {
	at := d.i
	i := d.variant("op", knownOps)
	if i >= len(opNames) {
		d.refuse(at, ErrUnsupportedOp, fmt.Sprintf("op %s is not supported", knownOps[i]))
	}
	switch op.Type = OpCellSet + OpType(i); op.Type {
	case OpCellSet, OpSlotValue:
		op.Node = d.nodeWith(setShape)
	case OpInvalidate, OpNodeRemove:
		op.Node = d.nodeWith(nodeIDShape)
	case OpNodeAdd:
		op.Node = d.node()
	case OpEdgeAdd, OpEdgeRemove:
		op.Edge = d.edge()
	}
	d.expect('}')
	return op
}

var knownOps = slices.Concat(opNames, queueOps)

func (d *jsonDecoder) node() Node { return d.nodeWith(nodeShape) }

// nodeWith reads those of a node's fields that s has.
func (d *jsonDecoder) nodeWith(s *shape) (n Node) {
	for o := d.open(s); d.field(&o); {
		switch o.name {
		case "node":
			n.ID = d.nodeID()
		case "type_tag":
			n.TypeTag = d.tag(d.string())
		case "state":
			n.Value = d.state()
		case "payload":
			n.Value = d.value(payloadVariants)
		case "key":
			if !d.acceptWord("null") {
				at := d.i
				n.Key = d.key(at, d.string())
			}
		}
	}
	return n
}

func (d *jsonDecoder) nodeID() NodeID { return NodeID(d.uint()) }

func (d *jsonDecoder) edge() (e Edge) {
	for o := d.open(edgeShape); d.field(&o); {
		if o.name == "dependent" {
			e.Dependent = d.nodeID()
		} else {
			e.Dependency = d.nodeID()
		}
	}
	return e
}

func (d *jsonDecoder) state() Value {
	if d.peek() == '"' {
		d.enum("state", []string{"Opaque"})
		return Value{Opaque: true}
	}
	return d.value(stateVariants)
}

func (d *jsonDecoder) value(variants []string) (v Value) {
	if d.variant("kind of value", variants) == 0 {
		v.Payload = d.bytes()
	} else {
		v.Blob = new(d.blobRef())
	}
	d.expect('}')
	return v
}

func (d *jsonDecoder) blobRef() (r BlobRef) {
	for o := d.open(blobShape); d.field(&o); {
		switch o.name {
		case "offset":
			r.Offset = d.uint()
		case "len":
			r.Len = d.uint()
		case "generation":
			r.Generation = d.uint()
		case "epoch":
			r.Epoch = d.uint()
		case "checksum":
			r.Checksum = d.uint()
		case "backend":
			if !d.acceptWord("null") {
				r.Backend = Backend(d.enum("backend", backendNames))
			}
		}
	}
	return r
}

func (d *jsonDecoder) remoteOp() (op RemoteOp) {
	for o := d.open(remoteOpShape); d.field(&o); {
		if o.name == "kind" {
			op.Kind = d.opKind()
		} else {
			op.Node = d.nodeID()
		}
	}
	return op
}

func (d *jsonDecoder) opKind() OpKind { return OpKind(d.enum("kind of access", opKindNames) % opKinds) }

// onlyField reads a struct that has one integer.
func (d *jsonDecoder) onlyField(s *shape) (n uint64) {
	for o := d.open(s); d.field(&o); {
		n = d.uint()
	}
	return n
}
