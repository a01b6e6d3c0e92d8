package pipestream

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/triwire/triwire/internal/printable"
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

func newClaimID() ClaimID {
	for {
		var b [8]byte
		rand.Read(b[:])
		if id := ClaimID(binary.BigEndian.Uint64(b[:])); id != 0 {
			return id
		}
	}
}

// expiryTime converts the wire's microseconds since 1970.
func expiryTime(micros uint64) time.Time {
	return time.UnixMicro(int64(min(micros, math.MaxInt64)))
}

// ErrMaybeSpent matches the error of a [Conn.Redeem] that got the whole result,
// and then did not hear whether the processor spent the claim. [Conn.Query]
// tells, once the old connection is gone: if the claim is still there, the result
// does not count and it can be redeemed again.
var ErrMaybeSpent = errors.New("pipestream: the result is whole, and the claim may or may not be spent")
