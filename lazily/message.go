package lazily

// A NodeID names a cell or slot of a graph. JavaScript peers refuse IDs above 2^53-1.
type NodeID uint64

// A PeerID names a participant in a session.
type PeerID uint64

// A Message is what every transport carries. Exactly one field is set.
type Message struct {
	Snapshot      *Snapshot
	Delta         *Delta
	ResyncRequest *ResyncRequest
	OutboxAck     *OutboxAck
}

// A Snapshot is a whole graph at one epoch. It is sent on connect and on resync.
type Snapshot struct {
	Epoch uint64
	Nodes []Node
	Edges []Edge
	// Roots are the source cells.
	Roots []NodeID
}

// A Node is one cell or slot, with its value.
type Node struct {
	ID NodeID
	// TypeTag tells the application how to read the value.
	TypeTag string
	Value   Value
	// Key is an optional stable path, such as "scores/alice": at most 1024
	// bytes in at most 32 segments, none empty. The [Binary] codec cannot carry it.
	Key string
}

// An Edge says that Dependent is computed from Dependency.
type Edge struct {
	Dependent, Dependency NodeID
}

// A Delta takes a graph from BaseEpoch to Epoch, which is normally BaseEpoch+1.
type Delta struct {
	BaseEpoch, Epoch uint64
	Ops              []Op
}

// A ResyncRequest asks the producer for a Snapshot. Peers older than the Rust
// crate's version 0.31 cannot decode it.
type ResyncRequest struct {
	// FromEpoch is the receiver's epoch, or 0 if it has none.
	FromEpoch uint64 `json:"from_epoch"`
}

// An OutboxAck tells a producer that keeps its Deltas which ones it may drop.
type OutboxAck struct {
	ThroughEpoch uint64 `json:"through_epoch"`
}

// The kinds of message, numbered as postcard numbers them.
const (
	kindSnapshot = iota
	kindDelta
	kindCrdtSync
	kindResyncRequest
	kindOutboxAck
	kindDeltaSinceRequest
)

var kindNames = []string{"Snapshot", "Delta", "CrdtSync", "ResyncRequest", "OutboxAck", "DeltaSinceRequest"}
