package lazily

import (
	"context"
	"fmt"

	"github.com/triwire/triwire/lazily/internal/identity"
)

// An Edit gives one cell a value, in a write that is answered.
type Edit struct {
	// Key names the cell. If it is empty, ID does.
	ID  NodeID
	Key string
	// TypeTag, if not empty, has to be the cell's.
	TypeTag string
	// Value has to be inline.
	Value Value
	// Old, if not nil, is the value that the cell must still have.
	Old *Value
}

// Match is for an [Editor], which calls it with the cell that has the Edit's ID, as peers see it.
// It returns [ErrNotFound] if that has another key, [ErrWrongType] if it has another tag,
// and [ErrConflict] if Old is not its value.
func (e Edit) Match(cell Node) error {
	switch {
	case e.Key != cell.Key:
		return ErrNotFound
	case e.TypeTag != "" && e.TypeTag != cell.TypeTag:
		return fmt.Errorf("%w: it is %q", ErrWrongType, cell.TypeTag)
	case e.Old != nil && !e.Old.equal(&cell.Value):
		return ErrConflict
	}
	return nil
}

// An Editor is a [Producer] that takes every kind of [Edit]. A graph, a [State] and a relay are
// Editors. Any other Producer is given edits through its Write, and so takes only one cell at a
// time, with no Old value, and at the cost of a Snapshot each.
type Editor interface {
	Producer
	// Resolve returns the ID and the key of a node, which key names, or id if key is empty.
	Resolve(id NodeID, key string) (_ NodeID, _ string, ok bool)
	// Edit sets all the cells as one batch, and returns once that is published. Or it sets none,
	// and returns why. Each Edit has the ID and the key that Resolve gave, and has to pass
	// [Edit.Match] with its cell as that was before the batch. The writer is shown the error.
	Edit(ctx context.Context, edits []Edit) error
	// Self is as for a [PartialProducer], and keeps edits from getting around the Write of a wrapper.
	Self() Producer
}

// Identity returns who sent a write or a command: the Grants.Identity of that peer, on this
// Server or on a relay's. ctx is the one that the Producer or Options.OnCommand was given.
func Identity(ctx context.Context) string { return identity.From(ctx) }

// explain names the cell that err is about.
func (e Edit) explain(err error) error {
	if e.Key != "" {
		return keyError(e.Key, err)
	}
	return nodeError(e.ID, err)
}

// keyError names the key that err is about.
func keyError(key string, err error) error {
	return fmt.Errorf("lazily: node %q: %w", key, err)
}
