package pipestream

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// claims is one connection's use of claims. As a processor it keeps the peer's
// deferred entities in the ClaimStore, and as a sender it redeems those of its own.
type claims struct {
	engine *engine
	sender *sender
	peer   *Peer
	store  ClaimStore
}

func newClaims(e *engine, s *sender, peer *Peer) *claims {
	return &claims{engine: e, sender: s, peer: peer, store: e.opts.Claims}
}

// claimReasons explains the codes with which a claim is refused.
var claimReasons = map[wire.Code]string{
	wire.ClaimExpired:  "the claim has expired (the processor's Options.ClaimLife)",
	wire.ClaimNotFound: "the claim is unknown, spent, being redeemed, or another client's",
}

func claimFault(code wire.Code) *wire.Error {
	return &wire.Error{Code: code, Reason: claimReasons[code]}
}

// storeFault explains an error of the ClaimStore.
func storeFault(err error) *wire.Error {
	for code := range claimReasons {
		if errors.Is(err, Code(code)) {
			return claimFault(code)
		}
	}
	return asFault(err, wire.Internal)
}

// owner returns the StoredClaim.Owner of the peer's claims.
func (c *claims) owner() string {
	if c.peer.Certificate == nil {
		return ""
	}
	sum := sha256.Sum256(c.peer.Certificate.Raw)
	return "sha256:" + hex.EncodeToString(sum[:])
}

// add stores a new claim for the peer.
func (c *claims) add(ctx context.Context, work []byte, payload *spool.Buffer) (wire.Claim, error) {
	life := c.engine.opts.ClaimLife
	expiry := time.Now().Add(life).Truncate(time.Microsecond)
	claim := StoredClaim{
		ID:     newClaimID(),
		Owner:  c.owner(),
		Expiry: expiry,
		Forget: expiry.Add(life),
		Size:   payload.Len(),
		Work:   work,
	}
	if err := c.store.Add(ctx, claim, payload.Reader()); err != nil {
		return wire.Claim{}, err
	}
	if ctx.Err() != nil {
		c.discard(context.WithoutCancel(ctx), claim.ID)
	}
	return receipt(claim), nil
}

// discard spends a claim that nobody will hear of. If that fails, the claim expires in time.
func (c *claims) discard(ctx context.Context, id ClaimID) {
	lease, err := c.store.Lease(ctx, id)
	if err != nil {
		return
	}
	_ = lease.Spend(ctx)
	_ = lease.Close()
}

// receipt returns what the peer is told of a claim.
func receipt(claim StoredClaim) wire.Claim {
	return wire.Claim{ID: uint64(claim.ID), Expiry: uint64(claim.Expiry.UnixMicro())}
}

// find returns a claim that the peer may redeem. It says nothing of another client's.
func (c *claims) find(ctx context.Context, id ClaimID) (StoredClaim, *wire.Error) {
	claim, err := c.store.Get(ctx, id)
	if err != nil {
		return StoredClaim{}, storeFault(err)
	}
	if claim.Owner != c.owner() {
		return StoredClaim{}, claimFault(wire.ClaimNotFound)
	}
	if !time.Now().Before(claim.Expiry) {
		return StoredClaim{}, claimFault(wire.ClaimExpired)
	}
	claim.ID = id
	return claim, nil
}

// describe returns the answer to the peer's query about a claim.
func (c *claims) describe(id ClaimID) (*pb.ClaimCheck, *wire.Error) {
	claim, fault := c.find(c.engine.ctx, id)
	if fault != nil {
		return nil, fault
	}
	work, fault := parseWork(claim.Work)
	if fault != nil {
		return nil, fault
	}
	return &pb.ClaimCheck{
		ClaimId:         new(uint64(id)),
		EntityId:        work.Headers[0].EntityId,
		ScopeId:         work.Headers[0].ScopeId,
		ExpiryTimestamp: new(uint64(claim.Expiry.UnixMicro())),
		Validation:      work.Validation,
	}, nil
}

// A redemption is a claim that a job has leased, and is finishing.
type redemption struct {
	lease   ClaimLease
	claim   wire.Claim
	headers []*pb.EntityHeader // of the deferred entity, and then of the trees above it
}

// lease takes one of the peer's claims. The caller has to release it.
func (c *claims) lease(ctx context.Context, id ClaimID) (*redemption, *wire.Error) {
	claim, fault := c.find(ctx, id)
	if fault != nil {
		return nil, fault
	}
	lease, err := c.store.Lease(ctx, id)
	if err != nil {
		return nil, storeFault(err)
	}
	return &redemption{lease: lease, claim: receipt(claim)}, nil
}

// release closes a lease. If that fails, the lease ends with the store.
func (c *claims) release(r *redemption) {
	err := guard.Isolate("ClaimLease.Close", r.lease.Close)
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		logPanic(c.engine.log, crash)
	}
}

// workVersion is that of the DeferredWork that is written.
const workVersion = 1

// parseWork decodes the Work of a StoredClaim. What it returns has at least one header.
func parseWork(b []byte) (*ext.DeferredWork, *wire.Error) {
	var work ext.DeferredWork
	err := proto.Unmarshal(b, &work)
	if err != nil || len(work.Headers) == 0 || len(work.Headers[0].Checksum) != sha256.Size {
		return nil, wire.Errorf(wire.Integrity, "the stored claim is damaged")
	}
	if work.GetVersion() != workVersion {
		return nil, wire.Errorf(wire.Internal, "the claim was stored in version %d, and only %d is supported", work.GetVersion(), workVersion)
	}
	return &work, nil
}
