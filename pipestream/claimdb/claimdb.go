// Package claimdb keeps a PipeStream processor's claims on disk, so that they
// outlive its process.
//
// A store is a folder. claims.db is a bbolt database with a record for each claim,
// and payloads has one file for each payload, named and verified by its BLAKE3.
// claims.stamp tells whether the database is as new as the payloads.
// A claim is on the disk before its client hears of it, and so is its spending.
// A lease is only in memory, so a process that dies lets go of all its leases.
package claimdb

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/durable"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
)

// Options configure a [Store]. Nil and the zero value give the defaults.
type Options struct {
	// MaxBytes bounds the payloads and records together. The default is 16 GiB.
	MaxBytes int64
	// SweepInterval is how often expired claims are removed. The default is a minute.
	SweepInterval time.Duration
	// Logger is told of clean-ups that failed. By default nothing is logged.
	Logger *slog.Logger
}

func (o *Options) withDefaults() Options {
	opts := option.Copy(o)
	option.Default(&opts.MaxBytes, 16<<30)
	option.Default(&opts.SweepInterval, time.Minute)
	option.DefaultLogger(&opts.Logger)
	return opts
}

// ErrLocked matches the error of [Open] for a store that is in use.
var ErrLocked = errors.New("another process has it open")

// A Store is a [pipestream.ClaimStore].
type Store struct {
	// These are set by Open, and do not change.
	opts        Options
	payloads    payloadDir
	stampFile   *os.File // nil if it could not be written
	stopSweeper context.CancelFunc
	sweeper     sync.WaitGroup

	// mu guards the fields below. It is held across each transaction on db, which keeps a
	// payload's file in step with the records that name it.
	mu          sync.Mutex
	db          *database
	usedBytes   int64          // the cost of all records, and of all reservations
	payloadRefs map[string]int // how many records name each payload
	leased      map[pipestream.ClaimID]bool
}

// Add implements [pipestream.ClaimStore].
func (s *Store) Add(_ context.Context, c pipestream.StoredClaim, payload io.Reader) error {
	r := &record{
		Owner:  c.Owner,
		Expiry: c.Expiry.UTC(),
		Forget: c.Forget.UTC(),
		Size:   c.Size,
		Work:   c.Work,
	}
	cost := r.cost()
	if err := s.reserve(cost); err != nil {
		return err
	}
	defer s.unreserve(cost)

	// The payload is written without the lock, since that may take long.
	draft, err := s.payloads.newDraft()
	if err != nil {
		return err
	}
	defer draft.Discard()
	r.Payload, err = writePayload(draft, payload, c.Size)
	if err != nil {
		return err
	}
	return s.insert(c.ID, r, draft)
}

// insert gives a payload its name, and then stores the record that names it. A crash
// between the two leaves a file without a record, which the next Open removes.
func (s *Store) insert(id pipestream.ClaimID, r *record, payload *durable.Draft) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The record is charged first, so that a refund removes the file unless another record names it.
	s.chargeLocked(r)
	if err := payload.Commit(r.Payload); err != nil {
		s.refundLocked(r)
		return err
	}
	if err := applyChanges(s.db, []change{{id: id, next: r}}); err != nil {
		s.refundLocked(r)
		return err
	}
	return nil
}

// Get implements [pipestream.ClaimStore].
func (s *Store) Get(_ context.Context, id pipestream.ClaimID) (pipestream.StoredClaim, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, err := s.availableLocked(id)
	if err != nil {
		return pipestream.StoredClaim{}, err
	}
	return pipestream.StoredClaim{
		ID:     id,
		Owner:  r.Owner,
		Expiry: r.Expiry,
		Forget: r.Forget,
		Size:   r.Size,
		Work:   r.Work,
	}, nil
}

// Lease implements [pipestream.ClaimStore]. If the payload is not what was stored,
// an error with [pipestream.CodeIntegrity] comes in place of io.EOF.
func (s *Store) Lease(_ context.Context, id pipestream.ClaimID) (pipestream.ClaimLease, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, err := s.availableLocked(id)
	if err != nil {
		return nil, err
	}
	expired := !time.Now().Before(r.Expiry)
	if expired || r.isEmptied() {
		return nil, pipestream.CodeClaimExpired
	}

	payload, err := s.payloads.open(r.Payload)
	if err != nil {
		return nil, err
	}
	s.leased[id] = true
	return &lease{
		store:   s,
		id:      id,
		payload: payload,
		work:    r.Work,
		record:  r,
	}, nil
}

// availableLocked returns the record of a claim that is neither spent, leased nor
// forgotten. The claim may have expired.
func (s *Store) availableLocked(id pipestream.ClaimID) (*record, error) {
	r, err := getRecord(s.db, id)
	if err != nil {
		return nil, err
	}
	if r == nil {
		return nil, pipestream.CodeClaimNotFound
	}
	forgotten := !time.Now().Before(r.Forget)
	if r.Spent || s.leased[id] || forgotten {
		return nil, pipestream.CodeClaimNotFound
	}
	return r, nil
}

// replaceLocked replaces or deletes records that exist, and brings the totals up to date.
func (s *Store) replaceLocked(changes ...change) error {
	if err := applyChanges(s.db, changes); err != nil {
		return err
	}
	for _, c := range changes {
		// The charge comes before the refund, or a payload that both records name would be removed.
		if c.next != nil {
			s.chargeLocked(c.next)
		}
		s.refundLocked(c.old)
	}
	return nil
}
