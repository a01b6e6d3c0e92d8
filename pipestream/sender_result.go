package pipestream

import (
	"context"
	"errors"

	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

var errNoRoom = wire.Errorf(wire.WindowExceeded, "the peer left no room for the result: it is not reading or confirming earlier ones (Options.Timeout)")

// A roomWait is the wait of one result for a stream and an ID.
type roomWait struct {
	patience ledger.Patience
	resolved uint64 // is the sender's resolvedResults at the last look
}

// openResult is open for a result. It gives up on a peer that takes no results,
// which would otherwise hold the handler for good.
func (s *sender) openResult(ctx context.Context, o *outbound) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	e := s.engine
	var room *roomWait
	e.Lock()
	if queue := o.tryOpenLocked(); queue != nil {
		room = &roomWait{patience: e.ledger.Patience(ledger.Outbound), resolved: s.resolvedResults}
	}
	e.FlushAndUnlock()
	if room == nil {
		return exportError(o.refusal)
	}

	for {
		bounded, cancel := context.WithTimeoutCause(ctx, e.opts.Timeout, errNoRoom)
		err := s.open(bounded, o)
		cancel()
		if !errors.Is(err, errNoRoom) {
			return err
		}
		if !s.renewRoomWait(room) {
			return exportError(errNoRoom)
		}
	}
}

// renewRoomWait reports whether the want of room is no fault of the peer's: earlier
// results are being confirmed, are crossing the link, or are still being written.
func (s *sender) renewRoomWait(room *roomWait) bool {
	e := s.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	if s.resolvedResults != room.resolved || e.ledger.WaitsForResult() {
		room.resolved = s.resolvedResults
		room.patience = e.ledger.Patience(ledger.Outbound)
		return true
	}
	return room.patience.Renew(e.link.Traffic(ledger.Outbound), e.opts.Timeout)
}
