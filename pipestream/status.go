package pipestream

import "github.com/triwire/triwire/pipestream/internal/wire"

// A Status is a stage in the life of an entity.
type Status uint8

// The statuses of section 6.2.2 of the draft.
const (
	StatusPending Status = iota + 1
	StatusProcessing
	StatusComplete
	StatusFailed
	StatusCheckpoint
	StatusDehydrating
	StatusRehydrating
	StatusYielded
	StatusDeferred
	StatusRetrying
	StatusSkipped
	StatusAbandoned
)

// String returns the draft's name, such as "COMPLETE".
func (s Status) String() string { return wire.Stat(s).String() }

// A StatusChange is what [Options.OnStatus] is told.
type StatusChange struct {
	ID ID
	// Received says that the peer sent the entity. Otherwise this end did.
	Received bool
	Status   Status
	// Header is zero for an entity that was only announced. It must not be modified.
	Header Header
	// Err is set with a final status other than StatusComplete.
	Err error
	// Cause is set with StatusRetrying, and is why the attempt failed. For an entity that
	// this end sent, it is nil if the peer did not say.
	Cause error
	// DocID and Path are the entity's document ID and its metadata "path", or else
	// those of the nearest tree above it that has them.
	DocID, Path string
}

// name sets DocID and Path.
func (c *StatusChange) name(s subject) {
	c.DocID = s.docID
	c.Path = s.path
}
