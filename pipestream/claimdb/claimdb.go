// Package claimdb keeps a PipeStream processor's claims on disk, so that they
// outlive its process.
//
// A store is a folder. claims.db is a bbolt database with a record for each claim,
// and payloads has one file for each payload, named and verified by its BLAKE3.
// A claim is on the disk before its client hears of it, and so is its spending.
// A lease is only in memory, so a process that dies lets go of all its leases.
package claimdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/triwire/triwire/internal/durable"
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

// ErrLocked matches the error of [Open] for a store that is in use.
var ErrLocked = errors.New("another process has it open")

// A Store is a [pipestream.ClaimStore].
type Store struct {
	opts     Options
	db       *bolt.DB
	payloads payloadDir

	stop  context.CancelFunc
	swept chan struct{}

	// mu keeps a payload's file in step with the records that name it.
	mu     sync.Mutex
	used   int64
	users  map[string]int // of each payload
	leased map[pipestream.ClaimID]bool
}

// Open opens the store in a folder, which it creates if need be. It fails at once
// if another process has it open, or if a newer version wrote it.
func Open(dir string, opts *Options) (*Store, error) {
	s := &Store{users: map[string]int{}, leased: map[pipestream.ClaimID]bool{}, swept: make(chan struct{})}
	if opts != nil {
		s.opts = *opts
	}
	s.opts.MaxBytes, s.opts.SweepInterval = cmp.Or(max(s.opts.MaxBytes, 0), 16<<30), cmp.Or(max(s.opts.SweepInterval, 0), time.Minute)
	s.opts.Logger = cmp.Or(s.opts.Logger, slog.New(slog.DiscardHandler))
	if err := s.open(dir); err != nil {
		return nil, fmt.Errorf("claimdb: %s: %w", dir, err)
	}
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	go s.keepSweeping(ctx)
	return s, nil
}

func (s *Store) open(dir string) (err error) {
	if err := durable.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	s.db, err = bolt.Open(filepath.Join(dir, "claims.db"), 0o600, &bolt.Options{Timeout: time.Millisecond})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return ErrLocked
	}
	if err != nil {
		return err
	}
	if err = prepare(s.db); err == nil {
		err = eachRecord(s.db, func(_ pipestream.ClaimID, r *record) { s.account(r, +1) })
	}
	if err == nil {
		err = durable.SyncFolder(dir)
	}
	if err == nil {
		s.payloads, err = openPayloadDir(filepath.Join(dir, "payloads"), s.users)
	}
	if err != nil {
		return cmp.Or(err, s.db.Close())
	}
	return nil
}

// Close lets go of the store. Close the server that uses it first.
func (s *Store) Close() error {
	s.stop()
	<-s.swept
	s.payloads.close()
	return s.db.Close()
}

// account enters a record in the totals, or takes it out. It deletes a payload that nothing names any more.
func (s *Store) account(r *record, sign int) {
	if s.used += int64(sign) * r.cost(); r.Payload == "" {
		return
	}
	if s.users[r.Payload] += sign; s.users[r.Payload] == 0 {
		delete(s.users, r.Payload)
		if err := s.payloads.remove(r.Payload); err != nil {
			s.opts.Logger.Warn("claimdb: a payload stays until the store is next opened", "error", err)
		}
	}
}

// reserve takes room, or with a negative n gives it back.
func (s *Store) reserve(n int64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n > 0 && n > s.opts.MaxBytes-s.used {
		return &pipestream.Error{
			Code: pipestream.CodeEntityTooLarge, Reason: fmt.Sprintf("the claims would be above the limit of %d bytes (claimdb.Options.MaxBytes)", s.opts.MaxBytes),
		}
	}
	s.used += n
	return nil
}

// Add implements [pipestream.ClaimStore].
func (s *Store) Add(_ context.Context, c pipestream.StoredClaim, payload io.Reader) error {
	r := &record{Owner: c.Owner, Expiry: c.Expiry.UTC(), Forget: c.Forget.UTC(), Size: c.Size, Work: c.Work}
	if err := s.reserve(r.cost()); err != nil {
		return err
	}
	defer func(n int64) { _ = s.reserve(-n) }(r.cost())
	draft, err := s.payloads.newDraft()
	if err != nil {
		return err
	}
	defer draft.Discard()
	r.Payload, err = writePayload(draft, payload, c.Size)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.account(r, +1)
	if err = draft.Commit(r.Payload); err == nil {
		err = insertRecord(s.db, c.ID, r)
	}
	if err != nil {
		s.account(r, -1)
	}
	return err
}

// available needs mu.
func (s *Store) available(id pipestream.ClaimID) (*record, error) {
	r, err := getRecord(s.db, id)
	if err == nil && (r == nil || r.Spent || s.leased[id] || !time.Now().Before(r.Forget)) {
		return nil, pipestream.CodeClaimNotFound
	}
	return r, err
}

// Get implements [pipestream.ClaimStore].
func (s *Store) Get(_ context.Context, id pipestream.ClaimID) (pipestream.StoredClaim, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, err := s.available(id)
	if err != nil {
		return pipestream.StoredClaim{}, err
	}
	return pipestream.StoredClaim{ID: id, Owner: r.Owner, Expiry: r.Expiry, Forget: r.Forget, Size: r.Size, Work: r.Work}, nil
}

// Lease implements [pipestream.ClaimStore]. If the payload is not what was stored,
// an error with [pipestream.CodeIntegrity] comes in place of io.EOF.
func (s *Store) Lease(_ context.Context, id pipestream.ClaimID) (pipestream.ClaimLease, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, err := s.available(id)
	if err != nil {
		return nil, err
	}
	if !time.Now().Before(r.Expiry) || r.Payload == "" {
		return nil, pipestream.CodeClaimExpired
	}
	payload, err := s.payloads.open(r.Payload)
	if err != nil {
		return nil, err
	}
	s.leased[id] = true
	return &lease{ReadCloser: payload, store: s, id: id, record: r, work: r.Work}, nil
}

// replace swaps records, or with a nil one deletes. It needs mu.
func (s *Store) replace(changes ...change) error {
	if err := applyChanges(s.db, changes); err != nil {
		return err
	}
	for _, c := range changes {
		if c.next != nil {
			s.account(c.next, +1)
		}
		s.account(c.old, -1)
	}
	return nil
}
