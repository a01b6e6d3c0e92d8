package claimdb_test

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/claimdb"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
)

// A folder is a store's, with the claims 1 to n in it.
type folder struct {
	*testing.T
	dir string
	n   int
}

func newFolder(t *testing.T, claims int) *folder {
	f := &folder{T: t, dir: t.TempDir()}
	f.addClaims(claims)
	return f
}

func (f *folder) addClaims(n int) {
	s := Must(claimdb.Open(f.dir, nil))
	for range n {
		f.n++
		require.NoError(f, add(f.Context(), s, pipestream.ClaimID(f.n), fmt.Sprint("payload ", f.n)))
	}
	require.NoError(f, s.Close())
}

func (f *folder) path() string     { return filepath.Join(f.dir, "claims.db") }
func (f *folder) database() []byte { return Must(os.ReadFile(f.path())) }

// replace writes over the database, so that a store that has it open sees the change.
func (f *folder) replace(content []byte) {
	file := Must(os.OpenFile(f.path(), os.O_WRONLY|os.O_CREATE, 0o600))
	Must(file.Write(content))
	require.NoError(f, cmp.Or(file.Truncate(int64(len(content))), file.Close()))
}

// requireWholeOrRefused opens the store, and returns the error. Without one, every claim has to be as it was.
func (f *folder) requireWholeOrRefused() error {
	s, err := claimdb.Open(f.dir, nil)
	require.Len(f, payloads(f.dir), f.n)
	if err != nil {
		require.NotErrorIs(f, err, claimdb.ErrLocked)
		return err
	}

	defer s.Close()
	for id := 1; id <= f.n; id++ {
		c, err := s.Get(f.Context(), pipestream.ClaimID(id))
		require.NoError(f, err)
		require.Equal(f, "ann work 1h0m0s", fmt.Sprintf("%s %s %v", c.Owner, c.Work, c.Forget.Sub(c.Expiry)))
	}
	return nil
}

func TestADamagedDatabaseIsRefusedAndCanBeRestored(t *testing.T) {
	f := newFolder(t, 25)
	sound := f.database()
	page := os.Getpagesize()
	for name, content := range map[string][]byte{
		"empty":          nil,
		"one byte":       sound[:1],
		"metas only":     sound[:2*page],
		"cut":            sound[:5*page+100],
		"zeros":          make([]byte, len(sound)),
		"zeroed pages":   append(bytes.Clone(sound[:2*page]), make([]byte, len(sound))...),
		"something else": bytes.Repeat([]byte("text"), page),
	} {
		f.replace(content)
		err := f.requireWholeOrRefused()
		require.ErrorIs(t, err, claimdb.ErrDamaged, name)
		require.ErrorContains(t, err, "restore claims.db", name)
		require.True(t, bytes.Equal(content, f.database()), name)
	}

	require.NoError(t, os.Remove(f.path()))
	require.ErrorIs(t, f.requireWholeOrRefused(), claimdb.ErrDamaged)
	require.NoFileExists(t, f.path())
	if runtime.GOOS == "linux" {
		require.NotContains(t, string(Must(os.ReadFile("/proc/self/maps"))), f.dir)
	}

	f.replace(sound)
	require.NoError(t, f.requireWholeOrRefused())
}

func TestNoFlippedBitIsMissed(t *testing.T) {
	f := newFolder(t, 20)
	sound := f.database()
	page := os.Getpagesize()
	rng := rand.New(rand.NewPCG(1, 1))
	refused := 0
	for i := range 120 {
		// Half of the flips are among the counts and links at the start of a page.
		at := rng.IntN(12)*page + rng.IntN([]int{80, page}[i%2])
		flipped := bytes.Clone(sound)
		flipped[at%len(sound)] ^= 1 << rng.IntN(8)
		f.replace(flipped)
		if f.requireWholeOrRefused() != nil {
			refused++
		}
	}
	require.NotZero(t, refused)
}

func TestAnOlderDatabaseCostsNoPayload(t *testing.T) {
	f := newFolder(t, 2)
	older := f.database()
	f.addClaims(1)
	newer := f.database()

	f.replace(older)
	err := f.requireWholeOrRefused()
	require.ErrorIs(t, err, claimdb.ErrDamaged)
	require.ErrorContains(t, err, "delete claims.stamp")

	// That is also how the first release leaves a store.
	require.NoError(t, os.Remove(filepath.Join(f.dir, "claims.stamp")))
	for range 2 {
		require.NoError(t, Must(claimdb.Open(f.dir, nil)).Close())
		require.Len(t, payloads(f.dir), 3)
	}
	f.replace(newer)
	require.NoError(t, f.requireWholeOrRefused())
}

func TestAStoreCanBeEmptiedByHand(t *testing.T) {
	f := newFolder(t, 3)
	require.NoError(t, cmp.Or(os.Remove(f.path()), os.RemoveAll(filepath.Join(f.dir, "payloads"))))
	f.n = 0
	f.addClaims(1)
	require.NoError(t, f.requireWholeOrRefused())
}

func TestDamageToAnOpenStore(t *testing.T) {
	f := newFolder(t, 20)
	older := f.database()
	f.addClaims(2)
	sound := f.database()
	metas := sound[:2*os.Getpagesize()]

	for name, content := range map[string][]byte{
		"empty":        nil,
		"cut":          metas,
		"zeros":        make([]byte, len(sound)),
		"zeroed pages": append(bytes.Clone(metas), make([]byte, len(sound))...),
		"older":        older,
	} {
		f.replace(sound)
		s := Must(claimdb.Open(f.dir, &claimdb.Options{SweepInterval: time.Millisecond}))
		lease := Must(s.Lease(t.Context(), 1))
		f.replace(content)

		require.ErrorIs(t, lease.Spend(t.Context()), claimdb.ErrDamaged, name)
		require.ErrorIs(t, add(t.Context(), s, 99, "payload 2"), claimdb.ErrDamaged, name)
		_, err := s.Get(t.Context(), 2)
		require.ErrorIs(t, err, claimdb.ErrDamaged, name)
		require.NoError(t, cmp.Or(lease.Close(), s.Close(), s.Close()))

		f.replace(sound)
		require.NoError(t, f.requireWholeOrRefused())
	}
}

func TestADamagedPayloadFailsOnlyItsClaim(t *testing.T) {
	f := newFolder(t, 4)
	pathOf := func(id int) string { return filepath.Join(f.dir, "payloads", nameOf(fmt.Sprint("payload ", id))) }
	require.NoError(t, os.Remove(pathOf(1)))
	require.NoError(t, os.Truncate(pathOf(2), 3))
	require.NoError(t, os.WriteFile(pathOf(3), []byte("payload 3 and more"), 0o600))

	s := openStore(t, f.dir, nil)
	read := func(id pipestream.ClaimID) error {
		lease, err := s.Lease(t.Context(), id)
		if err != nil {
			return err
		}
		defer lease.Close()
		_, err = io.Copy(new(strings.Builder), lease)
		return err
	}
	for id := range pipestream.ClaimID(3) {
		require.ErrorIs(t, read(id+1), pipestream.CodeIntegrity)
	}
	require.NoError(t, read(4))
	require.Len(t, payloads(f.dir), 3)
}

// This sample has the stamp and the checksums, which the first release passes over.
func TestVersion1WithAStampOpens(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/v1-stamped")))
	lease := Must(openStore(t, dir, nil).Lease(t.Context(), 1))
	defer lease.Close()
	require.Equal(t, "work payload", string(lease.Work())+" "+string(Must(io.ReadAll(lease))))
}
