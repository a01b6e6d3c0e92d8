package pipestream

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// A Deferral is what a Handler returns to put an entity aside. Its sender gets a
// [Claim], and when that is redeemed the Handler is called again with
// [Entity.Resumed] set. It needs the payload as a [Yield] does.
//
// An entity that is deferred again keeps its claim, with the same expiry.
type Deferral struct {
	// Reason is for the sender to read.
	Reason string
	At     StoppingPoint
}

func (d *Deferral) Error() string { return cmp.Or(d.Reason, "the handler put it aside") }

// workVersion is that of the DeferredWork that is written.
const workVersion = 1

// A redemption is the claim that a job is finishing.
type redemption struct {
	lease   ClaimLease
	claim   wire.Claim
	headers []*pb.EntityHeader
}

// owner is what a claim has to match, to be this peer's.
func (c *Conn) owner() string {
	if c.peer.Certificate == nil {
		return ""
	}
	sum := sha256.Sum256(c.peer.Certificate.Raw)
	return "sha256:" + hex.EncodeToString(sum[:])
}

func newClaimID() (id ClaimID) {
	for b := make([]byte, 8); id == 0; id = ClaimID(binary.BigEndian.Uint64(b)) {
		rand.Read(b)
	}
	return id
}

// putAside stores the entity, and returns how it ends: DEFERRED for the cause, or
// FAILED if it could not be stored.
func (j *job) putAside(ctx context.Context, at StoppingPoint, cause *wire.Error) *wire.Error {
	c := j.conn
	if fault := c.limits.Need(2, "deferring"); fault != nil {
		return fault
	}
	if fault := j.checkPause(at); fault != nil {
		return fault
	}
	validation := at.validation()
	validation.IsResumable = new(cause.Code == wire.PutAside) // a failure leaves no point to go on from
	work, err := proto.Marshal(&ext.DeferredWork{Version: new(uint32(workVersion)), Headers: j.headers(), State: at.State, Validation: validation})
	var claim wire.Claim
	switch {
	case err != nil:
	case j.redeemed != nil:
		claim, err = j.redeemed.claim, j.redeemed.lease.Save(ctx, work)
	default:
		claim, err = j.store(ctx, work)
	}
	if err != nil {
		fault := *asFault(err, wire.Internal)
		fault.Reason = "it could not be deferred: " + fault.Reason + "; before that: " + cause.Reason
		return &fault
	}
	c.update(func() { c.attempts.Deferrals++ })
	ending := *cause
	ending.Stat, ending.Claim = wire.Deferred, &claim
	return &ending
}

// headers returns the entity's, and those of the trees above it.
func (j *job) headers() (headers []*pb.EntityHeader) {
	if j.redeemed != nil {
		return j.redeemed.headers
	}
	c := j.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	headers = append(headers, j.in.header.Whole())
	for in := c.inboundOf(j.in.rec.Parent); in != nil; in = c.inboundOf(in.rec.Parent) {
		headers = append(headers, in.header.Whole())
	}
	return headers
}

func (j *job) store(ctx context.Context, work []byte) (wire.Claim, error) {
	store, life := j.conn.opts.Claims, j.conn.opts.ClaimLife
	expiry := time.Now().Add(life).Truncate(time.Microsecond)
	claim := StoredClaim{ID: newClaimID(), Owner: j.conn.owner(), Expiry: expiry, Forget: expiry.Add(life), Size: j.copy.Len(), Work: work}
	if err := store.Add(ctx, claim, j.copy.Reader()); err != nil {
		return wire.Claim{}, err
	}
	if ctx.Err() != nil { // nobody will hear of it
		ctx = context.WithoutCancel(ctx)
		if lease, err := store.Lease(ctx, claim.ID); err == nil {
			_ = cmp.Or(lease.Spend(ctx), lease.Close()) // or else it expires
		}
	}
	return wire.Claim{ID: uint64(claim.ID), Expiry: uint64(expiry.UnixMicro())}, nil
}
