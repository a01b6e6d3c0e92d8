package pipestream

import (
	"context"
	"io"
	"time"
)

// A ClaimStore keeps deferred entities for a processor. It is safe for concurrent use.
// Whose a claim is, and whether it has expired, is checked by its caller.
type ClaimStore interface {
	// Add stores a claim with its payload of c.Size bytes, as durably as the store
	// can. It fails, and stores nothing, if the ID is known.
	Add(ctx context.Context, c StoredClaim, payload io.Reader) error
	// Get returns a claim, or [CodeClaimNotFound] if it is unknown, leased or spent.
	// A claim that has expired is returned, perhaps without Work, until its Forget time.
	Get(ctx context.Context, id ClaimID) (StoredClaim, error)
	// Lease takes a claim, so that nobody else can until the lease is closed or
	// its holder has died. It fails as Get does, or with [CodeClaimExpired].
	Lease(ctx context.Context, id ClaimID) (ClaimLease, error)
}

// A StoredClaim is a claim as its store sees it.
type StoredClaim struct {
	ID ClaimID
	// Owner identifies the client's certificate, and is empty if it had none.
	Owner string
	// Expiry is when the payload and Work may be dropped, and Forget when the rest may.
	Expiry, Forget time.Time
	Size           int64
	// Work is what else is needed to go on. It is opaque, and has a version of its own.
	Work []byte
}

// A ClaimLease is the sole right to finish a claim. Reading it gives the payload.
type ClaimLease interface {
	io.ReadCloser
	// Work returns the claim's, as it was when the lease was taken.
	Work() []byte
	// Save replaces the claim's Work, for an entity that is deferred again.
	Save(ctx context.Context, work []byte) error
	// Spend marks the claim as redeemed, as durably as the store can.
	Spend(ctx context.Context) error
}
