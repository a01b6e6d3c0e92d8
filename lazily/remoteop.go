package lazily

import "github.com/triwire/triwire/internal/enum"

// An OpKind is a kind of access that a peer may have to a node.
type OpKind uint8

// The kinds of access. None implies another.
const (
	// Read is receiving the node in Snapshots and Deltas.
	Read OpKind = iota
	// Write is setting a source cell.
	Write
	// TriggerEffect is running an effect that cannot be undone.
	TriggerEffect
)

// opKindNames has the specification's spellings, which are written, and then
// those of the JavaScript, Python and Go peers, which are also read.
var opKindNames = []string{"Read", "Write", "TriggerEffect", "read", "write", "trigger_effect"}

// opKinds is the number of kinds of access.
const opKinds = 3

// String returns the name that the kind has on the wire.
func (k OpKind) String() string { return enum.Name(k, "OpKind", opKindNames[:opKinds]...) }

// A RemoteOp is one access that a peer may ask for. It has a JSON form but no
// message of its own.
type RemoteOp struct {
	Kind OpKind
	Node NodeID
}
