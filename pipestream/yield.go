package pipestream

import (
	"bytes"
	"crypto/sha256"
	"math"
	"time"

	"github.com/triwire/triwire/internal/enum"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A Yield is what a Handler returns to pause an entity. It gives up its place
// among the handlers, and is called again with [Entity.Resumed] set. What it had
// written of a result is void.
//
// The entity goes on when After has passed, Until is closed or the sender calls
// [Conn.Resume], whichever is first. It does not outlive its connection, as a
// [Deferral] does.
//
// Both need the payload again. So return them before reading from it, or have it
// spooled by [Options.VerifyFirst] or a [Policy] that retries or defers.
type Yield struct {
	Reason YieldReason
	At     StoppingPoint
	After  time.Duration
	Until  <-chan struct{}
}

func (*Yield) Error() string { return "pipestream: the handler yields" }

// needsPeer reports whether only the sender can end the pause.
func (y *Yield) needsPeer() bool { return y.After <= 0 && y.Until == nil }

// A YieldReason says what a paused entity is waiting for.
type YieldReason uint8

// The reasons of section 6.5.1.1 of the draft. The zero value is taken as ExternalCall.
const (
	ExternalCall YieldReason = iota + 1
	RateLimited
	AwaitingSibling
	AwaitingApproval
	ResourceBusy
)

// String returns the draft's name, such as "RATE_LIMITED".
func (r YieldReason) String() string {
	return enum.Name(r, "YieldReason", "", "EXTERNAL_CALL", "RATE_LIMITED", "AWAITING_SIBLING", "AWAITING_APPROVAL", "RESOURCE_BUSY")
}

// A StoppingPoint is how far a Handler had come.
type StoppingPoint struct {
	// State is the Handler's own, of up to [Options.MaxHeaderBytes]. It stays with the
	// processor, and is checked against its SHA-256 before the work goes on. If that
	// fails, the work starts over.
	State []byte
	// The rest is shown to the sender as well.
	BytesProcessed            int64
	PartsComplete, PartsTotal int
	Ref                       string
}

// encode returns what the sender is shown, which has a checksum in place of State.
func (p StoppingPoint) encode() *pb.StoppingPointValidation {
	sum := sha256.Sum256(p.State)
	return &pb.StoppingPointValidation{
		StateChecksum:    sum[:],
		BytesProcessed:   optional(uint64(max(p.BytesProcessed, 0))),
		ChildrenComplete: encodeCount(p.PartsComplete),
		ChildrenTotal:    encodeCount(p.PartsTotal),
		CheckpointRef:    optional(wire.Reason(p.Ref)),
	}
}

func encodeCount(n int) *uint32 {
	clamped := min(max(int64(n), 0), math.MaxUint32)
	return optional(uint32(clamped))
}

func decodeStoppingPoint(v *pb.StoppingPointValidation, state []byte) StoppingPoint {
	return StoppingPoint{
		State:          state,
		BytesProcessed: int64(min(v.GetBytesProcessed(), math.MaxInt64)),
		PartsComplete:  int(min(v.GetChildrenComplete(), math.MaxInt32)),
		PartsTotal:     int(min(v.GetChildrenTotal(), math.MaxInt32)),
		Ref:            v.GetCheckpointRef(),
	}
}

// matchesState reports whether v has the checksum of state.
func matchesState(v *pb.StoppingPointValidation, state []byte) bool {
	sum := sha256.Sum256(state)
	return bytes.Equal(v.GetStateChecksum(), sum[:])
}

// Yielded is one of our entities that the peer has paused.
type Yielded struct {
	ID ID
	// Input is the header that it was sent with.
	Input  Header
	Reason YieldReason
	// Token is for [Conn.Resume].
	Token []byte
	// At is how far the peer says that it had come. It has no State.
	At StoppingPoint
}
