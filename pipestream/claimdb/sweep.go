package claimdb

import (
	"context"
	"time"

	"github.com/triwire/triwire/pipestream"
)

// sweepBatch is the most records that one sweep changes, which bounds how long it holds the lock.
const sweepBatch = 1000

// sweepLoop sweeps at once, and then at intervals until ctx ends.
func (s *Store) sweepLoop(ctx context.Context) {
	for {
		wait := s.opts.SweepInterval
		more, err := s.sweep(time.Now())
		if err != nil {
			s.opts.Logger.Warn("claimdb: expired claims stay for now", "error", err)
		} else if more {
			wait = 0
		}

		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
	}
}

// sweep empties the claims that have expired, and deletes those that may be
// forgotten. It reports whether it stopped because its batch was full.
func (s *Store) sweep(now time.Time) (more bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var changes []change
	err = eachDue(s.db, now, func(id pipestream.ClaimID, r *record) bool {
		if s.leased[id] {
			return true // a later sweep gets the claim, once its lease has ended
		}
		c := change{id: id, old: r}
		if now.Before(r.Forget) {
			c.next = new(r.emptied())
		}
		changes = append(changes, c)
		return len(changes) < sweepBatch
	})
	if err != nil {
		return false, err
	}
	if len(changes) == 0 {
		return false, nil
	}

	if err := s.replaceLocked(changes...); err != nil {
		return false, err
	}
	return len(changes) == sweepBatch, nil
}
