package claimdb

import (
	"context"
	"time"

	"github.com/triwire/triwire/pipestream"
)

func (s *Store) keepSweeping(ctx context.Context) {
	defer close(s.swept)
	for {
		more, err := s.sweep(time.Now())
		if err != nil {
			s.opts.Logger.Warn("claimdb: expired claims stay for now", "error", err)
		}
		wait := s.opts.SweepInterval
		if more && err == nil {
			wait = 0
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
	}
}

// sweepBatch bounds how long a sweep keeps others waiting.
const sweepBatch = 1000

// sweep empties the claims that have expired, and deletes those that may be forgotten.
func (s *Store) sweep(now time.Time) (more bool, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var changes []change
	err := eachDue(s.db, now, func(id pipestream.ClaimID, r *record) bool {
		switch {
		case s.leased[id]:
		case now.Before(r.Forget):
			changes = append(changes, change{id, r, new(r.emptied())})
		default:
			changes = append(changes, change{id, r, nil})
		}
		return len(changes) < sweepBatch
	})
	if err != nil || len(changes) == 0 {
		return false, err
	}
	return len(changes) == sweepBatch, s.replace(changes...)
}
