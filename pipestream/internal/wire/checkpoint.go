package wire

import pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"

// A Checkpoint is a CHECKPOINT frame: a request, or its echo once it is satisfied.
type Checkpoint struct {
	*pb.CheckpointFrame
}

// CheckpointEcho is the flag that marks an echo.
const CheckpointEcho = 1

// Append implements Frame.
func (c Checkpoint) Append(b []byte) []byte {
	return appendSized(append(b, typeCheckpoint), c.CheckpointFrame)
}

// Last returns the last entity that the checkpoint covers.
func (c Checkpoint) Last() Ref {
	return Ref{Scope: uint16(c.GetScopeId()), ID: c.GetCheckpointEntityId()}
}

func parseCheckpoint(b []byte, limits Limits) (Frame, *Error) {
	c := Checkpoint{new(pb.CheckpointFrame)}
	if fault := unmarshal(b, c.CheckpointFrame); fault != nil {
		return nil, fault
	}
	if id := c.GetCheckpointEntityId(); !ValidID(id) {
		return nil, Errorf(EntityInvalid, "checkpoint_entity_id %#x is absent or not an entity ID", id)
	}
	if fault := limits.CheckScope(c.GetScopeId()); fault != nil {
		return nil, fault
	}
	return c, nil
}
