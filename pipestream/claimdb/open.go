package claimdb

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/triwire/triwire/internal/durable"
	"github.com/triwire/triwire/pipestream"
)

// Open opens the store in a folder, which it creates if need be. It fails at once
// if another process has it open, or if a newer version wrote it. It checks the whole
// database, and if that is not sound, fails with [ErrDamaged] and changes nothing.
func Open(dir string, opts *Options) (*Store, error) {
	s := &Store{
		opts:        opts.withDefaults(),
		payloadRefs: map[string]int{},
		leased:      map[pipestream.ClaimID]bool{},
	}
	if err := s.open(dir); err != nil {
		return nil, fmt.Errorf("claimdb: %s: %w", dir, err)
	}

	ctx, cancel := context.WithCancel(context.Background())
	s.stopSweeper = cancel
	s.sweeper.Go(func() { s.sweepLoop(ctx) })
	return s, nil
}

func (s *Store) open(dir string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	var err error
	s.payloads, err = openPayloadDir(filepath.Join(dir, "payloads"))
	if err != nil {
		return err
	}

	if err := s.loadLocked(dir); err != nil {
		_ = s.closeLocked() // err says more
		return err
	}
	return nil
}

// loadLocked opens the database, checks it against the rest of the folder, and adds up its records.
func (s *Store) loadLocked(dir string) error {
	payloads, _, err := s.payloads.list()
	if err != nil {
		return err
	}
	mayCreate := len(payloads) == 0
	s.db, err = openDatabase(dir, mayCreate)
	if err != nil {
		return err
	}

	isNew, err := prepare(s.db, mayCreate)
	if err != nil {
		return err
	}
	last, err := readStamp(dir)
	if err != nil {
		return err
	}
	if isNew {
		last = nil
	}
	if err := last.checkAge(s.db.txid); err != nil {
		return err
	}
	if err := eachRecord(s.db, s.chargeLocked); err != nil {
		return err
	}

	strays, err := s.cleanUpLocked(last)
	if err != nil {
		return err
	}
	s.startStampingLocked(dir, &stamp{txid: s.db.txid, strays: strays})
	return durable.SyncFolder(dir)
}

// cleanUpLocked removes what a crash has left: drafts, and payloads without a record.
// It returns the payloads that it has kept, since their records may have been lost.
func (s *Store) cleanUpLocked(last *stamp) (strays []string, _ error) {
	payloads, leftovers, err := s.payloads.list()
	if err != nil {
		return nil, err
	}
	unnamed := slices.DeleteFunc(slices.Clone(payloads), func(name string) bool { return s.payloadRefs[name] > 0 })

	// A record whose payload is missing may have a wrong name for one of these.
	hasAllPayloads := len(payloads)-len(unnamed) == len(s.payloadRefs)
	for _, name := range unnamed {
		if hasAllPayloads && last.isLeftover(name) {
			leftovers = append(leftovers, name)
		} else {
			strays = append(strays, name)
		}
	}
	if len(strays) > 0 {
		s.opts.Logger.Warn("claimdb: payloads without a claim are kept, until they are deleted by hand",
			"count", len(strays), "list", stampName)
	}

	for _, name := range leftovers {
		if err := s.payloads.remove(name); err != nil {
			return nil, err
		}
	}
	return strays, nil
}

// startStampingLocked writes the stamp, and has each commit bring it up to date. A stamp that
// is missing or behind is harmless, so a full disk keeps no claim from being redeemed.
func (s *Store) startStampingLocked(dir string, first *stamp) {
	warn := func(err error) {
		s.opts.Logger.Warn("claimdb: an older database would go unnoticed", "error", err)
	}
	file, err := first.write(dir)
	if err != nil {
		warn(err)
		return
	}

	s.stampFile = file
	s.db.onCommit = func(txid uint64) {
		if err := restamp(file, txid); err != nil {
			warn(err)
		}
	}
}

// Close lets go of the store. Close the server that uses it first.
func (s *Store) Close() error {
	s.stopSweeper()
	s.sweeper.Wait()

	s.mu.Lock()
	defer s.mu.Unlock()
	return s.closeLocked()
}

// closeLocked closes whatever is open.
func (s *Store) closeLocked() error {
	s.payloads.close()
	if s.stampFile != nil {
		_ = s.stampFile.Close() // a stamp may be behind
	}
	if s.db == nil {
		return nil
	}
	return s.db.close()
}
