package pipestream

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"math"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/enum"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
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

func (p StoppingPoint) validation() *pb.StoppingPointValidation {
	sum := sha256.Sum256(p.State)
	count := func(n int) *uint32 { return optional(uint32(min(int64(max(n, 0)), math.MaxUint32))) }
	return &pb.StoppingPointValidation{
		StateChecksum: sum[:], BytesProcessed: optional(uint64(max(p.BytesProcessed, 0))),
		ChildrenComplete: count(p.PartsComplete), ChildrenTotal: count(p.PartsTotal),
		CheckpointRef: optional(wire.Reason(p.Ref)),
	}
}

func stoppingPoint(v *pb.StoppingPointValidation, state []byte) StoppingPoint {
	return StoppingPoint{
		State: state, BytesProcessed: int64(min(v.GetBytesProcessed(), math.MaxInt64)), Ref: v.GetCheckpointRef(),
		PartsComplete: int(min(v.GetChildrenComplete(), math.MaxInt32)), PartsTotal: int(min(v.GetChildrenTotal(), math.MaxInt32)),
	}
}

func matchesState(v *pb.StoppingPointValidation, state []byte) bool {
	sum := sha256.Sum256(state)
	return bytes.Equal(v.GetStateChecksum(), sum[:])
}

// A pause is a yielded entity, as its processor keeps it. Being kept with the
// entity is what binds the token to this connection and this ID.
type pause struct {
	secret  [16]byte
	state   []byte
	resumed chan bool // whether the token's checksum was that of the state
}

// checkPause readies the job for a yield or a deferral.
func (j *job) checkPause(at StoppingPoint) *wire.Error {
	if limit := j.conn.opts.MaxHeaderBytes; len(at.State) > limit {
		return wire.Errorf(wire.EntityTooLarge, "the handler's state is above the limit of %d bytes (Options.MaxHeaderBytes)", limit)
	}
	return j.ensureCopy()
}

// yield returns nil when the entity is to go on.
func (j *job) yield(parent context.Context, y *Yield) error {
	c := j.conn
	if y.After <= 0 && y.Until == nil && (c.limits.Layer < 2 || !c.limits.Extension) {
		return wire.Errorf(wire.LayerUnsupported, "the handler waits to be resumed, which this peer cannot do")
	}
	if fault := j.checkPause(y.At); fault != nil {
		return fault
	}
	at := y.At
	at.State = bytes.Clone(at.State)
	p := &pause{state: at.State, resumed: make(chan bool, 1)}
	rand.Read(p.secret[:])
	reason, validation := min(max(y.Reason, ExternalCall), ResourceBusy), at.validation()
	validation.IsResumable = new(true)
	token, err := proto.Marshal(&pb.YieldToken{Reason: new(pb.YieldReason(reason)), ContinuationState: p.secret[:], Validation: validation})
	if err != nil {
		return err
	}
	j.pause(wire.Status{Stat: wire.Yielded, Yield: &wire.Yield{Reason: uint8(reason), Token: token}}, nil, func() {
		j.in.yield = p
		c.attempts.Yields++
	})

	ctx, cancel := j.withDeadline(parent)
	defer cancel()
	if !j.awaitResume(ctx, y, p) {
		if fault := j.retry(parent, errWrongState, 0); fault != nil {
			return fault
		}
		return nil
	}
	j.edit().Resumed = &at
	return j.regainSlot(ctx)
}

var errWrongState = wire.Errorf(wire.Integrity, "the token's state checksum is not that of the state, so the work starts over")

// awaitResume spends the token, and reports false if it came back with a wrong checksum.
func (j *job) awaitResume(ctx context.Context, y *Yield, p *pause) (intact bool) {
	var after <-chan time.Time
	if y.After > 0 {
		after = time.After(y.After)
	}
	select {
	case intact := <-p.resumed:
		return intact
	case <-after:
	case <-y.Until:
	case <-ctx.Done():
	}
	j.conn.update(func() { j.in.yield = nil })
	return len(p.resumed) == 0 || <-p.resumed
}

func (c *Conn) answerResume(f wire.Resume) {
	code := wire.EntityInvalid
	var token pb.YieldToken
	in := c.inboundOf(c.ledger.Lookup(wire.Ref{Scope: uint16(f.GetScopeId()), ID: f.GetEntityId()}))
	if in != nil && in.yield != nil && f.GetScopeId() <= wire.MaxScope && proto.Unmarshal(f.Token, &token) == nil &&
		subtle.ConstantTimeCompare(token.ContinuationState, in.yield.secret[:]) == 1 {
		if code = wire.NoError; !matchesState(token.Validation, in.yield.state) {
			code = wire.Integrity
		}
		in.yield.resumed <- code == wire.NoError
		in.yield = nil
	}
	c.reply(f.GetRequestId(), code, nil)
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

// notifyYield runs one call of OnYield at a time for an entity, however often the peer yields it.
func (c *Conn) notifyYield(o *outbound, y *wire.Yield) {
	if o.yield = y; o.notifying || y == nil || c.opts.OnYield == nil {
		return
	}
	o.yield, o.notifying = nil, true
	yielded := Yielded{ID: exportID(o.rec.Ref), Input: o.header, Reason: YieldReason(y.Reason), Token: y.Token}
	go func() {
		defer c.update(func() {
			o.notifying = false
			c.notifyYield(o, o.yield)
		})
		var token pb.YieldToken
		if proto.Unmarshal(y.Token, &token) == nil { // another implementation's may be anything
			yielded.At = stoppingPoint(token.Validation, nil)
		}
		guard(c.log, func() { c.opts.OnYield(c.ctx, c, yielded) }, func(*wire.Error) {
			c.withdraw(o.rec, wire.Errorf(wire.Canceled, "Options.OnYield panicked"))
		})
	}()
}

// Resume lets an entity that the peer has paused go on. A token works once, for
// its own entity on its own connection, and otherwise gives [CodeEntityInvalid].
// With [CodeIntegrity] its checksum was wrong, and the entity has started over.
func (c *Conn) Resume(ctx context.Context, id ID, token []byte) error {
	if len(token) > wire.MaxLength/2 {
		return exportError(wire.Errorf(wire.EntityTooLarge, "the token is too long for a frame"))
	}
	reply, err := c.request(ctx, func(request uint64) wire.Frame {
		return wire.Resume{Resume: &ext.Resume{RequestId: &request, ScopeId: new(uint32(id.Scope)), EntityId: &id.Entity, Token: token}}
	})
	if err != nil {
		return err
	}
	return refusal(reply, id, map[wire.Code]string{
		wire.EntityInvalid: "the token is unknown, spent, or for another entity",
		wire.Integrity:     errWrongState.Reason,
	})
}
