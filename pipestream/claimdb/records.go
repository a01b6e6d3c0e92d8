package claimdb

import (
	"bytes"
	"cmp"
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
//	meta    "version" → the format's, in decimal
//	claims  ID → a record, as JSON
//	due     Unix microseconds, ID → nothing: when that record is next to be swept
var (
	metaBucket   = []byte("meta")
	claimsBucket = []byte("claims")
	dueBucket    = []byte("due")
	versionKey   = []byte("version")
)

const version = "1"

// A record that has been spent or has expired has no Payload, Size or Work.
type record struct {
	Owner   string    `json:"owner,omitempty"`
	Expiry  time.Time `json:"expiry"`
	Forget  time.Time `json:"forget"`
	Payload string    `json:"payload,omitempty"` // its BLAKE3, in hex
	Size    int64     `json:"size,omitempty"`
	Work    []byte    `json:"work,omitempty"`
	Spent   bool      `json:"spent,omitempty"`
}

const recordOverhead = 512

func (r *record) cost() int64 { return recordOverhead + r.Size + int64(len(r.Work)) }

func (r record) emptied() record {
	r.Payload, r.Size, r.Work = "", 0, nil
	return r
}

func idKey(id pipestream.ClaimID) []byte { return binary.BigEndian.AppendUint64(nil, uint64(id)) }

func timeKey(t time.Time) []byte {
	return binary.BigEndian.AppendUint64(nil, uint64(max(t.UnixMicro(), 0)))
}

func (r *record) dueKey(id pipestream.ClaimID) []byte {
	if r.Payload == "" {
		return append(timeKey(r.Forget), idKey(id)...)
	}
	return append(timeKey(r.Expiry), idKey(id)...)
}

// prepare checks the version, or sets up a database that is new. It changes no other.
func prepare(db *bolt.DB) error {
	var isNew bool
	err := db.View(func(tx *bolt.Tx) error {
		meta := tx.Bucket(metaBucket)
		switch first, _ := tx.Cursor().First(); {
		case first == nil:
			isNew = true
		case meta != nil && string(meta.Get(versionKey)) != version:
			return fmt.Errorf("its format has version %.20q, and this release reads only %s", meta.Get(versionKey), version)
		case meta == nil || tx.Bucket(claimsBucket) == nil || tx.Bucket(dueBucket) == nil:
			return errors.New("it is not a store of claims")
		}
		return nil
	})
	if !isNew {
		return err
	}
	return db.Update(func(tx *bolt.Tx) error {
		for _, name := range [][]byte{metaBucket, claimsBucket, dueBucket} {
			if _, err := tx.CreateBucket(name); err != nil {
				return err
			}
		}
		return tx.Bucket(metaBucket).Put(versionKey, []byte(version))
	})
}

func parseRecord(key, value []byte) (pipestream.ClaimID, *record, error) {
	var r record
	if err := json.Unmarshal(value, &r); err != nil || len(key) != 8 {
		return 0, nil, fmt.Errorf("the record of claim %x is damaged", key)
	}
	return pipestream.ClaimID(binary.BigEndian.Uint64(key)), &r, nil
}

// getRecord returns nil if there is none.
func getRecord(db *bolt.DB, id pipestream.ClaimID) (r *record, err error) {
	err = db.View(func(tx *bolt.Tx) (err error) {
		if value := tx.Bucket(claimsBucket).Get(idKey(id)); value != nil {
			_, r, err = parseRecord(idKey(id), value)
		}
		return err
	})
	return r, err
}

func eachRecord(db *bolt.DB, visit func(pipestream.ClaimID, *record)) error {
	return db.View(func(tx *bolt.Tx) error {
		return tx.Bucket(claimsBucket).ForEach(func(key, value []byte) error {
			id, r, err := parseRecord(key, value)
			if err == nil {
				visit(id, r)
			}
			return err
		})
	})
}

// eachDue visits the records that are to be swept by now, until visit returns false.
func eachDue(db *bolt.DB, now time.Time, visit func(pipestream.ClaimID, *record) bool) error {
	return db.View(func(tx *bolt.Tx) error {
		due, end := tx.Bucket(dueBucket).Cursor(), timeKey(now)
		for key, _ := due.First(); len(key) > len(end) && bytes.Compare(key[:len(end)], end) <= 0; key, _ = due.Next() {
			id, r, err := parseRecord(key[len(end):], tx.Bucket(claimsBucket).Get(key[len(end):]))
			if err != nil || !visit(id, r) {
				return err
			}
		}
		return nil
	})
}

// A change replaces a record. Either may be nil.
type change struct {
	id        pipestream.ClaimID
	old, next *record
}

func insertRecord(db *bolt.DB, id pipestream.ClaimID, r *record) error {
	return applyChanges(db, []change{{id, nil, r}})
}

// applyChanges makes all of them or none, and syncs.
func applyChanges(db *bolt.DB, changes []change) error {
	return db.Update(func(tx *bolt.Tx) error {
		for _, c := range changes {
			if err := c.apply(tx.Bucket(claimsBucket), tx.Bucket(dueBucket)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (c change) apply(claims, due *bolt.Bucket) error {
	key := idKey(c.id)
	if c.old != nil {
		if err := cmp.Or(claims.Delete(key), due.Delete(c.old.dueKey(c.id))); err != nil || c.next == nil {
			return err
		}
	}
	if claims.Get(key) != nil {
		return fmt.Errorf("claimdb: claim %v exists already", c.id)
	}
	value, err := json.Marshal(c.next)
	return cmp.Or(err, claims.Put(key, value), due.Put(c.next.dueKey(c.id), nil))
}
