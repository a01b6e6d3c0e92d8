package pipestream

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// findClaim returns a claim that the peer may redeem. It says nothing of another client's.
func (c *Conn) findClaim(ctx context.Context, id ClaimID) (StoredClaim, *wire.Error) {
	claim, err := c.opts.Claims.Get(ctx, id)
	switch {
	case err != nil:
		return claim, storeFault(err)
	case claim.Owner != c.owner():
		return claim, claimFault(wire.ClaimNotFound)
	case !time.Now().Before(claim.Expiry):
		return claim, claimFault(wire.ClaimExpired)
	}
	return claim, nil
}

func storeFault(err error) *wire.Error {
	for code := range claimReasons {
		if errors.Is(err, Code(code)) {
			return claimFault(code)
		}
	}
	return asFault(err, wire.Internal)
}

func parseWork(b []byte) (*ext.DeferredWork, *wire.Error) {
	var work ext.DeferredWork
	if proto.Unmarshal(b, &work) != nil || len(work.Headers) == 0 || len(work.Headers[0].Checksum) != sha256.Size {
		return nil, wire.Errorf(wire.Integrity, "the stored claim is damaged")
	}
	if work.GetVersion() != workVersion {
		return nil, wire.Errorf(wire.Internal, "the claim was stored in version %d, and only %d is supported", work.GetVersion(), workVersion)
	}
	return &work, nil
}

func (c *Conn) answerQuery(f wire.ClaimQuery) {
	if c.queries >= maxRequests {
		c.reply(f.GetRequestId(), wire.WindowExceeded, nil)
		return
	}
	c.queries++
	go func() {
		var check *pb.ClaimCheck
		var fault *wire.Error
		defer c.update(func() {
			if c.queries--; fault == nil {
				c.reply(f.GetRequestId(), wire.NoError, check)
			} else {
				c.reply(f.GetRequestId(), fault.Code, nil)
			}
		})
		guard(c.log, func() { check, fault = c.describeClaim(ClaimID(f.GetClaimId())) }, func(crash *wire.Error) { fault = crash })
	}()
}

func (c *Conn) describeClaim(id ClaimID) (*pb.ClaimCheck, *wire.Error) {
	claim, fault := c.findClaim(c.ctx, id)
	if fault != nil {
		return nil, fault
	}
	work, fault := parseWork(claim.Work)
	if fault != nil {
		return nil, fault
	}
	return &pb.ClaimCheck{
		ClaimId: new(uint64(id)), EntityId: work.Headers[0].EntityId, ScopeId: work.Headers[0].ScopeId,
		ExpiryTimestamp: new(uint64(claim.Expiry.UnixMicro())), Validation: work.Validation,
	}, nil
}

// beginRedemption leases a claim, and puts its entity in the place of the one that names it.
func (j *job) beginRedemption(ctx context.Context, text string) *wire.Error {
	id, fault := j.claimNamed(text)
	if fault != nil {
		return fault
	}
	claim, fault := j.conn.findClaim(ctx, id)
	if fault != nil {
		return fault
	}
	lease, err := j.conn.opts.Claims.Lease(ctx, id)
	if err != nil {
		return storeFault(err)
	}
	j.redeemed = &redemption{lease: lease, claim: wire.Claim{ID: uint64(id), Expiry: uint64(claim.Expiry.UnixMicro())}}
	work, fault := parseWork(lease.Work())
	if fault != nil {
		return fault
	}
	j.redeemed.headers = work.Headers
	j.restore(id, work)
	j.stream = wire.NewPayload(lease, wire.Header{EntityHeader: work.Headers[0]}, 0)
	return j.ensureCopy()
}

func (j *job) claimNamed(text string) (id ClaimID, _ *wire.Error) {
	if fault := j.conn.limits.Need(2, "redeeming a claim"); fault != nil {
		return 0, fault
	}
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

// restore leaves the job its own ID and policy.
func (j *job) restore(id ClaimID, work *ext.DeferredWork) {
	var e *Entity
	for _, m := range slices.Backward(work.Headers) {
		header := wire.Header{EntityHeader: m}
		ref, _ := header.Ref()
		e = &Entity{Header: decodeHeader(header), ID: exportID(ref), Size: header.Size(), Parent: e, Peer: &j.conn.peer, Conn: j.conn}
		if copy(e.Checksum[:], m.Checksum); e.Parent != nil {
			e.Header = e.inherit(e.Parent.Header)
		}
	}
	e.ID, e.Policy, e.Claim = j.entity.ID, j.entity.Policy, id
	if v := work.Validation; v.GetIsResumable() && matchesState(v, work.State) {
		e.Resumed = new(stoppingPoint(v, work.State))
	} else if v.GetIsResumable() {
		j.conn.log.Warn("pipestream: a claim's state does not match its checksum, so the work starts over")
	}
	j.entity = e
}

// spend waits until the peer has the result, so that a crash before then loses nothing.
func (j *job) spend(ctx context.Context) *wire.Error {
	c := j.conn
	j.releaseSlot()
	var open bool
	err := c.await(ctx, func() bool {
		open = j.in.rec.Status == 0
		return c.ledger.ResultsTaken(j.in.rec)
	})
	if err != nil || !open {
		return canceled(err)
	}
	if err := j.redeemed.lease.Spend(context.WithoutCancel(ctx)); err != nil {
		return storeFault(err)
	}
	c.update(func() { c.attempts.Redemptions++ })
	return nil
}
