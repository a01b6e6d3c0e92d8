package claimdb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const (
	stampName = "claims.stamp"
	// txidFormat has a fixed width, so that each stamp overwrites the last.
	txidFormat = "%020d\n"
)

// A stamp is what a store knows of its database apart from that. It tells a payload that a
// crash has left, which may be removed, from one whose record an older database lacks.
//
// Its file has a line with the ID of the last transaction, and then a line for each stray. It
// is written after the database and is not synced, so it can be behind that but never ahead.
type stamp struct {
	txid uint64
	// strays are payloads without a record, that are not known to be left by a crash. They
	// are in order, and are never removed.
	strays []string
}

// readStamp returns nil for a store without a sound stamp, as the first release wrote them.
func readStamp(dir string) (*stamp, error) {
	text, err := os.ReadFile(filepath.Join(dir, stampName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}

	first, rest, _ := strings.Cut(string(text), "\n")
	if txid, err := strconv.ParseUint(first, 10, 64); err == nil {
		return &stamp{txid: txid, strays: strings.Fields(rest)}, nil
	}
	return nil, nil
}

// checkAge returns an error if a database that has come to txid lacks changes that were made.
func (s *stamp) checkAge(txid uint64) error {
	if s == nil || s.txid <= txid {
		return nil
	}
	return fmt.Errorf("%w: %s lacks the last %d changes: put the newest one back, or delete %s to go on without those",
		ErrDamaged, databaseName, s.txid-txid, stampName)
}

// isLeftover reports whether only a crash can have left a payload without its record.
func (s *stamp) isLeftover(payload string) bool {
	if s == nil {
		return false
	}
	_, isStray := slices.BinarySearch(s.strays, payload)
	return !isStray
}

// write replaces the stamp's file, and leaves it open for restamp.
func (s *stamp) write(dir string) (*os.File, error) {
	file, err := os.OpenFile(filepath.Join(dir, stampName), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	if err := s.writeTo(file); err != nil {
		_ = file.Close() // err says more
		return nil, err
	}
	return file, nil
}

// writeTo writes the first line last, so that a stamp which is sound has all its strays.
func (s *stamp) writeTo(file *os.File) error {
	if len(s.strays) > 0 {
		firstLine := fmt.Sprintf(txidFormat, 0)
		strays := strings.Join(s.strays, "\n") + "\n"
		if _, err := file.WriteAt([]byte(strays), int64(len(firstLine))); err != nil {
			return err
		}
		if err := file.Sync(); err != nil {
			return err
		}
	}
	return restamp(file, s.txid)
}

// restamp notes a transaction in the file of a stamp.
func restamp(file *os.File, txid uint64) error {
	_, err := file.WriteAt(fmt.Appendf(nil, txidFormat, txid), 0)
	return err
}
