package pipestream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// A Claim is the receipt for an entity that its processor has put aside. It can be
// redeemed once, on any connection to that processor, by the client whose
// certificate earned it. Without client certificates, its ID is a bearer secret.
type Claim struct {
	ID     ClaimID
	Expiry time.Time
	// Entity is the ID that the entity had.
	Entity ID
	// At is how far the Handler had come. Only [Conn.Query] sets it, and without State.
	At StoppingPoint
}

// A ClaimID is random, and never 0.
type ClaimID uint64

// String returns 16 hex digits.
func (id ClaimID) String() string { return fmt.Sprintf("%016x", uint64(id)) }

// MarshalText implements encoding.TextMarshaler.
func (id ClaimID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads 16 hex digits.
func (id *ClaimID) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(string(text), 16, 64)
	if err != nil || len(text) != 16 {
		return fmt.Errorf("the claim ID %s is not 16 hex digits", printable.Excerpt(text))
	}
	*id = ClaimID(n)
	return nil
}

func expiryTime(micros uint64) time.Time { return time.UnixMicro(int64(min(micros, math.MaxInt64))) }

var claimReasons = map[wire.Code]string{
	wire.ClaimExpired:  "the claim has expired (the processor's Options.ClaimLife)",
	wire.ClaimNotFound: "the claim is unknown, spent, being redeemed, or another client's",
}

func claimFault(code wire.Code) *wire.Error {
	return &wire.Error{Code: code, Reason: claimReasons[code]}
}

// Query asks the peer about a claim. It fails with [CodeClaimExpired], or with
// [CodeClaimNotFound] if the claim cannot be redeemed now for any other reason.
func (c *Conn) Query(ctx context.Context, id ClaimID) (Claim, error) {
	reply, err := c.request(ctx, func(request uint64) wire.Frame {
		return wire.ClaimQuery{ClaimQuery: &ext.ClaimQuery{RequestId: &request, ClaimId: new(uint64(id))}}
	})
	if err = cmp.Or(err, refusal(reply, ID{}, claimReasons)); err != nil {
		return Claim{}, err
	}
	m := reply.GetClaim()
	return Claim{
		ID: id, Expiry: expiryTime(m.GetExpiryTimestamp()), At: stoppingPoint(m.GetValidation(), nil),
		Entity: ID{Scope: uint16(m.GetScopeId()), Entity: m.GetEntityId()},
	}, nil
}

// ErrMaybeSpent matches the error of a [Conn.Redeem] that got the whole result,
// and then did not hear whether the processor spent the claim. [Conn.Query]
// tells, once the old connection is gone: if the claim is still there, the result
// does not count and it can be redeemed again.
var ErrMaybeSpent = errors.New("pipestream: the result is whole, and the claim may or may not be spent")

// Redeem has the peer finish a deferred entity, copies the result to dst, and
// returns the result's header. A nil dst drops the result.
//
// The claim is spent only once this end has the whole result. After any error but
// [ErrMaybeSpent] or one of dst, nothing was written and the claim is as it was;
// only if the Handler returns no result can a lost connection hide its success.
// The tree that the entity was part of is not revisited.
func (c *Conn) Redeem(ctx context.Context, dst io.Writer, id ClaimID) (Header, error) {
	fault := c.needExtension("redeeming a claim")
	if fault == nil && id == 0 {
		fault = claimFault(wire.ClaimNotFound)
	}
	if fault != nil {
		return Header{}, exportError(fault)
	}
	o := &outbound{claim: id, header: withTrace(ctx, Header{})}
	if err := c.open(ctx, o, ledger.Plan{}); err != nil {
		return Header{}, err
	}
	c.transmitEmpty(o)
	err := c.await(ctx, o.rec.Resolved)

	var replies []*reply
	var whole bool
	c.update(func() {
		if err != nil {
			c.ledger.Withdraw(o.rec, canceled(err))
		}
		// A processor that says FAILED has not spent the claim, unless that was in answer to us.
		refused := o.rec.Err != nil && o.rec.Err.Remote && c.ledger.Err() == nil
		whole = !refused && len(o.replies) > 0 && !slices.ContainsFunc(o.replies, func(r *reply) bool { return r.rec.Status != wire.Complete })
		replies, o.replies, o.redeemed = o.replies, nil, true
		err = cmp.Or(err, entityError(o.rec.Ref, o.rec.Err))
	})
	bodies := appendBodies(nil, replies)
	defer closeBodies(bodies)
	if !whole {
		return Header{}, err
	}
	if err != nil {
		err = fmt.Errorf("%w: %w", ErrMaybeSpent, err)
	}
	result, _ := joinBodies(bodies)
	_, copyErr := copyBytes(cmp.Or(dst, io.Discard), result)
	return replies[0].header, cmp.Or(copyErr, err)
}
