package claimdb

import (
	"fmt"

	"github.com/triwire/triwire/pipestream"
)

// recordOverhead is what a record counts for, besides its payload and its work.
const recordOverhead = 512

// cost returns how much of Options.MaxBytes the record uses.
func (r *record) cost() int64 {
	return recordOverhead + r.Size + int64(len(r.Work))
}

// reserve takes room for n bytes that are about to be written. The caller calls
// unreserve once they have been charged to a record, or the write has failed.
func (s *Store) reserve(n int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n > 0 && n > s.opts.MaxBytes-s.usedBytes {
		return &pipestream.Error{
			Code:   pipestream.CodeEntityTooLarge,
			Reason: fmt.Sprintf("the claims would be above the limit of %d bytes (claimdb.Options.MaxBytes)", s.opts.MaxBytes),
		}
	}
	s.usedBytes += n
	return nil
}

func (s *Store) unreserve(n int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.usedBytes -= n
}

// chargeLocked enters a record in the totals.
func (s *Store) chargeLocked(r *record) {
	s.usedBytes += r.cost()
	if !r.isEmptied() {
		s.payloadRefs[r.Payload]++
	}
}

// refundLocked takes a record out of the totals, and removes its payload unless another record names that.
func (s *Store) refundLocked(r *record) {
	s.usedBytes -= r.cost()
	if r.isEmptied() {
		return
	}
	s.payloadRefs[r.Payload]--
	if s.payloadRefs[r.Payload] > 0 {
		return
	}
	delete(s.payloadRefs, r.Payload)
	if err := s.payloads.remove(r.Payload); err != nil {
		s.opts.Logger.Warn("claimdb: a payload stays until the store is next opened", "error", err)
	}
}
