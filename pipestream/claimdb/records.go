package claimdb

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/triwire/triwire/pipestream"
)

// The database has three buckets. Numbers in keys are 8 bytes, big-endian.
//
//	meta    "version" → the version of the format, in decimal
//	claims  ID → a record, as JSON, whose last member may be "crc": see checksumSuffix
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

// prepare sets up a database that is new, if mayCreate is set. Any other it only checks, and leaves unchanged.
func prepare(db *database, mayCreate bool) (isNew bool, err error) {
	err = db.view(func(tx *bolt.Tx) error {
		if firstBucket, _ := tx.Cursor().First(); firstBucket == nil {
			isNew = true
			return nil
		}
		return checkFormat(tx)
	})
	if err != nil || !isNew {
		return false, err
	}
	if !mayCreate {
		return false, errNoRecords
	}
	return true, db.update(createBuckets)
}

var errNotAStore = damagedf("it is not a store of claims")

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

// checksumStart begins the last member of a record's JSON. The first release neither writes nor reads that.
const checksumStart = `,"crc":"`

// checksumSuffix returns what ends a record's JSON: the CRC-32 of its key and of all the text before, in hex.
func checksumSuffix(key, before []byte) []byte {
	sum := crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, before)
	return fmt.Appendf(nil, `%s%08x"}`, checksumStart, sum)
}

// encodeRecord returns the value for an entry of the claims bucket.
func encodeRecord(key []byte, r *record) ([]byte, error) {
	value, err := json.Marshal(r)
	if err != nil {
		return nil, err
	}
	value = bytes.TrimSuffix(value, []byte("}"))
	return append(value, checksumSuffix(key, value)...), nil
}

// parseRecord decodes one entry of the claims bucket.
func parseRecord(key, value []byte) (pipestream.ClaimID, *record, error) {
	var r record
	err := json.Unmarshal(value, &r)
	isSound := err == nil && len(key) == idKeyLen
	if i := bytes.LastIndex(value, []byte(checksumStart)); isSound && i >= 0 {
		isSound = bytes.Equal(value[i:], checksumSuffix(key, value[:i]))
	}
	if !isSound {
		return 0, nil, damagedf("the record of claim %.16x is damaged", key)
	}
	return pipestream.ClaimID(binary.BigEndian.Uint64(key)), &r, nil
}

// getRecord returns the record of a claim, or nil if there is none.
func getRecord(db *database, id pipestream.ClaimID) (*record, error) {
	var r *record
	err := db.view(func(tx *bolt.Tx) error {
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

// eachRecord visits every record, and checks that the due bucket has those and no others.
// Each bucket so shows what the other has lost.
func eachRecord(db *database, visit func(*record)) error {
	errMismatch := damagedf("the records in %s are not those in its index", databaseName)
	return db.view(func(tx *bolt.Tx) error {
		due := tx.Bucket(dueBucket)
		records := 0
		err := tx.Bucket(claimsBucket).ForEach(func(key, value []byte) error {
			id, r, err := parseRecord(key, value)
			if err != nil {
				return err
			}
			want := r.dueKey(id)
			if got, _ := due.Cursor().Seek(want); !bytes.Equal(got, want) {
				return errMismatch
			}
			records++
			visit(r)
			return nil
		})
		if err == nil && records != due.Stats().KeyN {
			return errMismatch
		}
		return err
	})
}

// eachDue visits the records that are to be swept by now, until visit returns false.
func eachDue(db *database, now time.Time, visit func(pipestream.ClaimID, *record) bool) error {
	nowKey := timeKey(now)
	return db.view(func(tx *bolt.Tx) error {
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
func applyChanges(db *database, changes []change) error {
	return db.update(func(tx *bolt.Tx) error {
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
	value, err := encodeRecord(key, r)
	if err != nil {
		return err
	}
	if err := claims.Put(key, value); err != nil {
		return err
	}
	return tx.Bucket(dueBucket).Put(r.dueKey(id), nil)
}
