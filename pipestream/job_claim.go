package pipestream

import (
	"context"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream/internal/place"
	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// putAside stores the entity, and returns how it ends: DEFERRED for the cause, or
// FAILED if it could not be stored.
func (j *job) putAside(ctx context.Context, at StoppingPoint, cause *wire.Error) *wire.Error {
	if fault := j.engine.limits.Need(2, "deferring"); fault != nil {
		return fault
	}
	if j.tree != nil {
		return wire.Errorf(wire.HandlerFailed, "the handler of a whole tree cannot defer, since a claim holds one payload: return a Yield")
	}
	if fault := j.preparePause(at); fault != nil {
		return fault
	}

	// Only the Handler's own deferral leaves a point to go on from. A failure does not.
	resumable := cause.Code == wire.PutAside
	claim, err := j.saveWork(ctx, at, resumable)
	if err != nil {
		fault := *asFault(err, wire.Internal)
		fault.Reason = "it could not be deferred: " + fault.Reason + "; before that: " + cause.Reason
		return &fault
	}

	j.engine.update(func() { j.conn.scheduler.attempts.Deferrals++ })
	ending := *cause
	ending.Stat = wire.Deferred
	ending.Claim = &claim
	return &ending
}

// saveWork stores what is needed to go on, under a new claim or the one being redeemed.
func (j *job) saveWork(ctx context.Context, at StoppingPoint, resumable bool) (wire.Claim, error) {
	validation := at.encode()
	validation.IsResumable = &resumable
	work, err := proto.Marshal(&ext.DeferredWork{
		Version:    new(uint32(workVersion)),
		Headers:    j.headers(),
		State:      at.State,
		Validation: validation,
	})
	if err != nil {
		return wire.Claim{}, err
	}

	if j.redeemed == nil {
		return j.conn.claims.add(ctx, work, j.spooled)
	}
	if err := j.redeemed.lease.Save(ctx, work); err != nil {
		return wire.Claim{}, err
	}
	return j.redeemed.claim, nil
}

// headers returns the entity's header, and then those of the trees above it.
func (j *job) headers() []*pb.EntityHeader {
	if j.redeemed != nil {
		return j.redeemed.headers
	}
	j.engine.mu.Lock()
	defer j.engine.mu.Unlock()
	var headers []*pb.EntityHeader
	for in := j.in; in != nil; in = j.conn.receiver.inboundLocked(in.rec.Parent) {
		headers = append(headers, in.header.WithPlace(place.Place(in.entity.Place)))
	}
	return headers
}

// beginRedemption leases the claim that text names, and puts its entity in the place of the job's own.
func (j *job) beginRedemption(ctx context.Context, text string) *wire.Error {
	id, fault := j.checkRedemption(text)
	if fault != nil {
		return fault
	}
	j.redeemed, fault = j.conn.claims.lease(ctx, id)
	if fault != nil {
		return fault
	}
	work, fault := parseWork(j.redeemed.lease.Work())
	if fault != nil {
		return fault
	}

	j.redeemed.headers = work.Headers
	j.restore(id, work)
	j.subject = subjectOfEntity(j.entity)
	j.engine.update(func() { j.in.subject = j.subject })
	j.stream = wire.NewPayload(j.redeemed.lease, wire.Header{EntityHeader: work.Headers[0]}, 0)
	return j.spoolPayload()
}

// checkRedemption returns the ID in text, if the job's entity is a proper redemption.
func (j *job) checkRedemption(text string) (ClaimID, *wire.Error) {
	if fault := j.engine.limits.Need(2, "redeeming a claim"); fault != nil {
		return 0, fault
	}
	var id ClaimID
	if err := id.UnmarshalText([]byte(text)); err != nil {
		return 0, wire.Errorf(wire.EntityInvalid, "%v", err)
	}
	if err := j.stream.Verify(); err != nil {
		return 0, transportFault(err)
	}
	if j.stream.Offset() > 0 || j.in.header.GetParentId() != 0 {
		return 0, wire.Errorf(wire.EntityInvalid, "a redemption has to be an empty root")
	}
	return id, nil
}

// restore makes a claim's entity the job's, with the trees above it. Only the ID and
// the policy stay those of the redemption.
func (j *job) restore(id ClaimID, work *ext.DeferredWork) {
	var entity *Entity
	for _, m := range slices.Backward(work.Headers) {
		entity = j.storedEntity(wire.Header{EntityHeader: m}, entity)
	}
	entity.ID = j.entity.ID
	entity.Policy = j.entity.Policy
	entity.Claim = id
	j.entity = entity

	if !work.Validation.GetIsResumable() {
		return
	}
	if !matchesState(work.Validation, work.State) {
		j.engine.log.Warn("pipestream: a claim's state does not match its checksum, so the work starts over")
		return
	}
	entity.Resumed = new(decodeStoppingPoint(work.Validation, work.State))
}

// storedEntity returns the Entity for a stored header. parent may be nil.
func (j *job) storedEntity(header wire.Header, parent *Entity) *Entity {
	ref, _ := header.Ref()
	at, _ := header.Place()
	entity := &Entity{
		Place:  Place(at),
		Header: decodeHeader(header),
		ID:     exportID(ref),
		Size:   header.Size(),
		Parent: parent,
		Peer:   &j.conn.peer,
		Conn:   j.conn,
	}
	copy(entity.Checksum[:], header.Checksum)
	if parent != nil {
		entity.Header = entity.inherit(parent.Header)
	}
	return entity
}

// spendClaim first waits until the peer has the result, so that a crash before then loses nothing.
// result is nil if there is none.
func (j *job) spendClaim(ctx context.Context, result *outbound) *wire.Error {
	e := j.engine
	e.update(func() { j.conn.scheduler.releaseSlotLocked(j) })

	var ended bool
	err := e.waiters.Wait(ctx, nil, func() *wait.Queue {
		if !e.ledger.ResultsTaken(j.in.rec) {
			return &result.resolution
		}
		ended = j.in.rec.Status != 0
		return nil
	})
	if err != nil || ended {
		return canceled(err)
	}

	if err := j.redeemed.lease.Spend(context.WithoutCancel(ctx)); err != nil {
		return storeFault(err)
	}
	e.update(func() { j.conn.scheduler.attempts.Redemptions++ })
	return nil
}
