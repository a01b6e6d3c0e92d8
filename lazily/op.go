package lazily

import "strconv"

// An OpType says which change an [Op] makes.
type OpType uint8

// The seven changes. The zero OpType is none of them.
const (
	OpCellSet OpType = iota + 1
	OpSlotValue
	OpInvalidate
	OpNodeAdd
	OpNodeRemove
	OpEdgeAdd
	OpEdgeRemove
)

// opNames starts at OpCellSet, as postcard's numbering does.
var opNames = []string{"CellSet", "SlotValue", "Invalidate", "NodeAdd", "NodeRemove", "EdgeAdd", "EdgeRemove"}

func (t OpType) valid() bool { return t >= OpCellSet && t <= OpEdgeRemove }

// setsValue reports whether an op of this type has only a node's ID and its new value.
func (t OpType) setsValue() bool { return t == OpCellSet || t == OpSlotValue }

// String returns the name that the type has on the wire, such as "CellSet".
func (t OpType) String() string {
	if !t.valid() {
		return "OpType(" + strconv.Itoa(int(t)) + ")"
	}
	return opNames[t-OpCellSet]
}

// An Op is one change in a [Delta]. Make one with the function named for its
// type, which also shows the fields it uses. The others are ignored.
type Op struct {
	Type OpType
	Node Node
	Edge Edge
}

// CellSet gives a source cell a new value, which cannot be opaque.
func CellSet(id NodeID, v Value) Op {
	return Op{Type: OpCellSet, Node: Node{ID: id, Value: v}}
}

// SlotValue gives a computed slot a new value, which cannot be opaque.
func SlotValue(id NodeID, v Value) Op {
	return Op{Type: OpSlotValue, Node: Node{ID: id, Value: v}}
}

// Invalidate marks a node's value as out of date, without giving a new one.
func Invalidate(id NodeID) Op {
	return Op{Type: OpInvalidate, Node: Node{ID: id}}
}

// NodeAdd adds a node, or replaces the one with the same ID.
func NodeAdd(n Node) Op {
	return Op{Type: OpNodeAdd, Node: n}
}

// NodeRemove removes a node and its edges.
func NodeRemove(id NodeID) Op {
	return Op{Type: OpNodeRemove, Node: Node{ID: id}}
}

// EdgeAdd adds an edge.
func EdgeAdd(dependent, dependency NodeID) Op {
	return Op{Type: OpEdgeAdd, Edge: Edge{Dependent: dependent, Dependency: dependency}}
}

// EdgeRemove removes an edge.
func EdgeRemove(dependent, dependency NodeID) Op {
	return Op{Type: OpEdgeRemove, Edge: Edge{Dependent: dependent, Dependency: dependency}}
}
