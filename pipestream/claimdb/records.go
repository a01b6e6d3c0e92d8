package claimdb

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/triwire/triwire/pipestream"
)

// The database has three buckets. Numbers in keys are 8 bytes, big-endian.
//
//	meta    "version" → the version of the format, in decimal
//	claims  ID → a record, as JSON
//	due     Unix microseconds, ID → nothing: when that record is next to be swept
var (
	metaBucket   = []byte("meta")
	claimsBucket = []byte("claims")
	dueBucket    = []byte("due")
	versionKey   = []byte("version")
)

const (
	formatVersion = "1"
	idKeyLen      = 8
	timeKeyLen    = 8
)

// A record is what the database has of one claim. Once the claim has been spent
// or has expired, the record is emptied: it has no Payload, Size or Work.
type record struct {
	Owner   string    `json:"owner,omitempty"`
	Expiry  time.Time `json:"expiry"`
	Forget  time.Time `json:"forget"`
	Payload string    `json:"payload,omitempty"` // the payload's BLAKE3, in hex
	Size    int64     `json:"size,omitempty"`
	Work    []byte    `json:"work,omitempty"`
	Spent   bool      `json:"spent,omitempty"`
}

func (r *record) emptied() record {
	return record{Owner: r.Owner, Expiry: r.Expiry, Forget: r.Forget, Spent: r.Spent}
}

func (r *record) isEmptied() bool { return r.Payload == "" }

func idKey(id pipestream.ClaimID) []byte {
	return binary.BigEndian.AppendUint64(nil, uint64(id))
}

func timeKey(t time.Time) []byte {
	micros := max(t.UnixMicro(), 0)
	return binary.BigEndian.AppendUint64(nil, uint64(micros))
}

// dueKey returns the record's key in the due bucket. A record is swept twice: to be
// emptied at its Expiry, and to be deleted at its Forget.
func (r *record) dueKey(id pipestream.ClaimID) []byte {
	due := r.Expiry
	if r.isEmptied() {
		due = r.Forget
	}
	return append(timeKey(due), idKey(id)...)
}

// prepare sets up a database that is new. Any other it only checks, and leaves unchanged.
func prepare(db *bolt.DB) error {
	isNew := false
	err := db.View(func(tx *bolt.Tx) error {
		if firstBucket, _ := tx.Cursor().First(); firstBucket == nil {
			isNew = true
			return nil
		}
		return checkFormat(tx)
	})
	if err != nil {
		return err
	}
	if isNew {
		return db.Update(createBuckets)
	}
	return nil
}

var errNotAStore = errors.New("it is not a store of claims")

// checkFormat looks at the version before the other buckets, which a later version may lack.
func checkFormat(tx *bolt.Tx) error {
	meta := tx.Bucket(metaBucket)
	if meta == nil {
		return errNotAStore
	}
	if version := meta.Get(versionKey); string(version) != formatVersion {
		return fmt.Errorf("its format has version %.20q, and this release reads only %s", version, formatVersion)
	}
	if tx.Bucket(claimsBucket) == nil || tx.Bucket(dueBucket) == nil {
		return errNotAStore
	}
	return nil
}

func createBuckets(tx *bolt.Tx) error {
	for _, name := range [][]byte{metaBucket, claimsBucket, dueBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	return tx.Bucket(metaBucket).Put(versionKey, []byte(formatVersion))
}

// parseRecord decodes one entry of the claims bucket.
func parseRecord(key, value []byte) (pipestream.ClaimID, *record, error) {
	var r record
	err := json.Unmarshal(value, &r)
	if err != nil || len(key) != idKeyLen {
		return 0, nil, fmt.Errorf("the record of claim %x is damaged", key)
	}
	return pipestream.ClaimID(binary.BigEndian.Uint64(key)), &r, nil
}

// getRecord returns the record of a claim, or nil if there is none.
func getRecord(db *bolt.DB, id pipestream.ClaimID) (*record, error) {
	var r *record
	err := db.View(func(tx *bolt.Tx) error {
		key := idKey(id)
		value := tx.Bucket(claimsBucket).Get(key)
		if value == nil {
			return nil
		}
		var err error
		_, r, err = parseRecord(key, value)
		return err
	})
	return r, err
}

func eachRecord(db *bolt.DB, visit func(*record)) error {
	return db.View(func(tx *bolt.Tx) error {
		return tx.Bucket(claimsBucket).ForEach(func(key, value []byte) error {
			_, r, err := parseRecord(key, value)
			if err != nil {
				return err
			}
			visit(r)
			return nil
		})
	})
}

// eachDue visits the records that are to be swept by now, until visit returns false.
func eachDue(db *bolt.DB, now time.Time, visit func(pipestream.ClaimID, *record) bool) error {
	nowKey := timeKey(now)
	return db.View(func(tx *bolt.Tx) error {
		claims := tx.Bucket(claimsBucket)
		due := tx.Bucket(dueBucket).Cursor()
		for key, _ := due.First(); len(key) > timeKeyLen; key, _ = due.Next() {
			if bytes.Compare(key[:timeKeyLen], nowKey) > 0 {
				return nil // the keys are in the order of their times
			}
			claimKey := key[timeKeyLen:]
			id, r, err := parseRecord(claimKey, claims.Get(claimKey))
			if err != nil {
				return err
			}
			if !visit(id, r) {
				return nil
			}
		}
		return nil
	})
}

// A change replaces the record of one claim. With a nil old it inserts a record,
// and with a nil next it deletes one.
type change struct {
	id        pipestream.ClaimID
	old, next *record
}

// applyChanges makes all of the changes or none, and syncs the database.
func applyChanges(db *bolt.DB, changes []change) error {
	return db.Update(func(tx *bolt.Tx) error {
		for _, c := range changes {
			if c.old != nil {
				if err := deleteRecord(tx, c.id, c.old); err != nil {
					return err
				}
			}
			if c.next != nil {
				if err := putRecord(tx, c.id, c.next); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func deleteRecord(tx *bolt.Tx, id pipestream.ClaimID, r *record) error {
	if err := tx.Bucket(claimsBucket).Delete(idKey(id)); err != nil {
		return err
	}
	return tx.Bucket(dueBucket).Delete(r.dueKey(id))
}

// putRecord adds a record, and refuses to overwrite one.
func putRecord(tx *bolt.Tx, id pipestream.ClaimID, r *record) error {
	claims := tx.Bucket(claimsBucket)
	key := idKey(id)
	if claims.Get(key) != nil {
		return fmt.Errorf("claimdb: claim %v exists already", id)
	}
	value, err := json.Marshal(r)
	if err != nil {
		return err
	}
	if err := claims.Put(key, value); err != nil {
		return err
	}
	return tx.Bucket(dueBucket).Put(r.dueKey(id), nil)
}
