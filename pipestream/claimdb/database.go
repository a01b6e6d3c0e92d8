package claimdb

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/triwire/triwire/internal/filelock"
	"github.com/triwire/triwire/internal/guard"
)

const databaseName = "claims.db"

// A database is a bbolt database whose damage gives errors. Its caller runs one method at a time.
type database struct {
	bolt *bolt.DB
	file *os.File // which bolt owns

	txid     uint64       // of the last transaction that is known to be in the file
	onCommit func(uint64) // if set, is told each new txid

	damage error // once it is set, the file is left alone
	stuck  bool  // bolt has panicked with a lock of its own held
	closed bool
}

// openDatabase opens the folder's database and locks it. It makes a new one only if mayCreate is set.
func openDatabase(dir string, mayCreate bool) (*database, error) {
	d := &database{}
	opts := &bolt.Options{
		Timeout: time.Millisecond, // zero would wait for the lock for ever
		OpenFile: func(path string, flag int, mode fs.FileMode) (*os.File, error) {
			if !mayCreate {
				flag &^= os.O_CREATE
			}
			err := d.openFile(path, flag, mode)
			return d.file, err
		},
	}

	var err error
	d.bolt, err = bolt.Open(filepath.Join(dir, databaseName), 0o600, opts)
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, ErrLocked
	}
	if errors.Is(err, fs.ErrNotExist) && !mayCreate {
		return nil, errNoRecords
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

// errNoRecords keeps a new database from taking every payload for one that a crash has left.
var errNoRecords = damagedf("there are payloads, but %s is missing or empty", databaseName)

// openFile sets d.file, once that is locked and checked. bolt then takes the same lock, and maps the file.
func (d *database) openFile(path string, flag int, mode fs.FileMode) error {
	file, err := os.OpenFile(path, flag, mode)
	if err != nil {
		return err
	}
	if !filelock.Try(file) {
		_ = file.Close() // nothing was written
		return ErrLocked
	}

	mayCreate := flag&os.O_CREATE != 0
	if err := d.check(file, mayCreate); err != nil {
		_ = filelock.Release(file) // nothing was written
		return err
	}
	d.file = file
	return nil
}

// check goes through all of file, and sets d.txid.
func (d *database) check(file *os.File, mayBeEmpty bool) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	if info.Size() == 0 && mayBeEmpty {
		return nil
	}
	if info.Size() == 0 {
		return errNoRecords
	}

	m, err := readMeta(file)
	if err != nil {
		return err
	}
	d.txid = m.txid
	return checkPages(file, m)
}

// view runs f in a transaction that only reads.
func (d *database) view(f func(*bolt.Tx) error) error {
	return d.transact(false, f)
}

// update runs f in a transaction, which it commits and syncs unless f fails.
func (d *database) update(f func(*bolt.Tx) error) error {
	return d.transact(true, func(tx *bolt.Tx) error {
		txid := uint64(tx.ID())
		if err := f(tx); err != nil {
			return err
		}
		if err := tx.Commit(); err != nil {
			return err
		}

		d.txid = txid
		if d.onCommit != nil {
			d.onCommit(txid)
		}
		return nil
	})
}

// transact runs f in a transaction. The file was sound when it was opened, but a disk
// can fail later, and another program can write to it. bolt then panics, or faults.
func (d *database) transact(writable bool, f func(*bolt.Tx) error) error {
	if err := d.checkUsable(); err != nil {
		return err
	}
	panicked := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(panicked)

	err := guard.Call("bbolt", func() error {
		d.stuck = true
		tx, err := d.bolt.Begin(writable)
		if err != nil {
			d.stuck = false
			return err
		}
		defer func() {
			// Unlike the rollback of bolt's Update, this one reads no page. After a commit it does nothing.
			_ = tx.Rollback()
			d.stuck = false
		}()
		return f(tx)
	})
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		d.damage = damagedf("%s cannot be read (%s)", databaseName, crash.Summary())
		return d.damage
	}
	return err
}

// checkUsable notices a file that was cut short or replaced while it was open. That has to
// come before a transaction: bolt would write to an older file by the newer one's free pages.
func (d *database) checkUsable() error {
	if d.closed {
		return bolterrors.ErrDatabaseNotOpen
	}
	if d.damage != nil {
		return d.damage
	}

	m, err := readMeta(d.file)
	if err == nil && m.txid < d.txid {
		err = damagedf("%s has lost its last changes", databaseName)
	}
	if errors.Is(err, ErrDamaged) {
		d.damage = err
	}
	return err
}

// close unlocks the file before closing it, so a child process that shares the descriptor does not keep the lock.
func (d *database) close() error {
	if d.closed {
		return nil
	}
	d.closed = true
	if d.stuck {
		// Close would wait for ever, so the mapping has to stay.
		return filelock.Release(d.file)
	}
	return d.bolt.Close()
}
