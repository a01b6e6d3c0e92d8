package claimdb

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	bolt "go.etcd.io/bbolt"

	"github.com/triwire/triwire/pipestream"
)

func checkFile(content []byte) error {
	m, err := newestMeta(bytes.NewReader(content))
	if err != nil {
		return err
	}
	if m.pages > uint64(int64(len(content))/m.pageSize) {
		return ErrDamaged
	}
	return checkPages(bytes.NewReader(content), m)
}

// The trees grow deep and shrink again, with values of several pages among them.
func TestWhatBoltWritesIsSound(t *testing.T) {
	path := filepath.Join(t.TempDir(), databaseName)
	db, err := bolt.Open(path, 0o600, &bolt.Options{NoSync: true, NoGrowSync: true, PageSize: minPageSize})
	require.NoError(t, err)
	defer db.Close()
	require.NoError(t, db.Update(createBuckets))

	rng := rand.New(rand.NewPCG(1, 1))
	for round := range 30 {
		require.NoError(t, db.Update(func(tx *bolt.Tx) error {
			claims := tx.Bucket(claimsBucket)
			for range rng.IntN(200) {
				key := idKey(pipestream.ClaimID(rng.IntN(5000)))
				if isGrowing := round%30 < 12; isGrowing {
					require.NoError(t, claims.Put(key, make([]byte, 1<<rng.IntN(12))))
				} else if next, _ := claims.Cursor().Seek(key); next != nil {
					require.NoError(t, claims.Delete(next))
				}
			}
			return nil
		}))
		content, err := os.ReadFile(path)
		require.NoError(t, err)
		require.NoError(t, checkFile(content))
	}
}

// The input is a list of changes to a sound file. bbolt can read and change whatever passes the check.
func FuzzPages(f *testing.F) {
	path := filepath.Join(f.TempDir(), databaseName)
	opts := &bolt.Options{NoSync: true, NoGrowSync: true, PageSize: minPageSize}
	addRecords := func(tx *bolt.Tx) error {
		for id := range pipestream.ClaimID(20) {
			_ = putRecord(tx, id*3+pipestream.ClaimID(tx.ID()), &record{Expiry: time.Unix(1, 0)}) // a damaged file may have the ID
		}
		return nil
	}
	db, err := bolt.Open(path, 0o600, opts)
	require.NoError(f, err)
	require.NoError(f, db.Update(createBuckets))
	require.NoError(f, db.Update(addRecords))
	require.NoError(f, db.Close())
	sound, err := os.ReadFile(path)
	require.NoError(f, err)

	f.Add([]byte{})
	f.Add([]byte{10, 8, 1, 24, 12, 255})
	f.Fuzz(func(t *testing.T, changes []byte) {
		content := bytes.Clone(sound)
		for ; len(changes) >= 3; changes = changes[3:] {
			content[int(native.Uint16(changes))%len(content)] ^= changes[2]
		}
		if checkFile(content) != nil {
			return
		}

		require.NoError(t, os.WriteFile(path, content, 0o600))
		db, err := bolt.Open(path, 0o600, opts)
		require.NoError(t, err)
		defer db.Close()
		if db.View(checkFormat) == nil {
			require.NoError(t, db.Update(addRecords))
		}
	})
}
