package pipestream

import (
	"context"
	"fmt"
	"io"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// redeem implements [Conn.Redeem]. A redemption is an empty root whose header names the claim.
func (c *claims) redeem(ctx context.Context, dst io.Writer, id ClaimID) (Header, error) {
	e := c.engine
	if fault := e.needExtension("redeeming a claim"); fault != nil {
		return Header{}, exportError(fault)
	}
	if id == 0 {
		return Header{}, exportError(claimFault(wire.ClaimNotFound))
	}

	defer e.waiters.Block(ctx)()
	o := &outbound{sender: c.sender, claim: id, header: withTrace(ctx, Header{})}
	if err := c.sender.open(ctx, o); err != nil {
		return Header{}, err
	}
	o.transmitEmpty()
	err := o.awaitResolution(ctx)

	e.Lock()
	if err != nil {
		o.withdrawLocked(canceled(err))
	} else {
		err = entityError(o.rec.Ref, o.rec.Err)
	}
	whole := c.hasWholeResultLocked(o)
	result := newAnswer(o.replies)
	o.replies = nil
	o.redeemed = true
	e.FlushAndUnlock()

	defer result.close()
	if !whole {
		return Header{}, err
	}
	if dst == nil {
		dst = io.Discard
	}
	if _, copyErr := copyBytes(dst, result.reader()); copyErr != nil {
		return result.header, copyErr
	}
	if err != nil {
		return result.header, fmt.Errorf("%w: %w", ErrMaybeSpent, err)
	}
	return result.header, nil
}

// hasWholeResultLocked reports whether a redemption has a result that counts if the claim is spent.
func (c *claims) hasWholeResultLocked(o *outbound) bool {
	// A processor that says FAILED has not spent the claim, unless that was in answer to us.
	refused := o.rec.Err != nil && o.rec.Err.Remote && c.engine.ledger.Err() == nil
	if refused || len(o.replies) == 0 {
		return false
	}
	for _, r := range o.replies {
		if r.rec.Status != wire.Complete {
			return false
		}
	}
	return true
}
