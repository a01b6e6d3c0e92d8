//go:build unix

package claimdb_test

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/claimdb"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
)

func openAndAdd(t *testing.T) func(dir string) error {
	return func(dir string) error {
		s, err := claimdb.Open(filepath.Join(dir, "new", "state"), nil)
		if err != nil {
			return err
		}
		defer s.Close()
		return add(t.Context(), s, 1, "a")
	}
}

func TestEveryNewFolderIsSynced(t *testing.T) {
	synced, failure := WatchSyncs(t, t.TempDir(), "", openAndAdd(t))
	require.Empty(t, failure)
	require.Subset(t, synced, []string{".", "new", "new/state", "new/state/payloads"})
}

func TestAFailedSyncIsReportedAndStoresNothing(t *testing.T) {
	for _, folder := range []string{".", "new", "new/state", "new/state/payloads"} {
		t.Run(filepath.Base(folder), func(t *testing.T) {
			dir := t.TempDir()
			_, failure := WatchSyncs(t, dir, folder, openAndAdd(t))
			require.Contains(t, failure, syscall.EIO.Error())

			state := filepath.Join(dir, "new", "state")
			require.NoFileExists(t, filepath.Join(state, "payloads", nameOf("a")))
			_, err := openStore(t, state, nil).Get(t.Context(), 1)
			require.ErrorIs(t, err, pipestream.CodeClaimNotFound)
		})
	}
}

type panicking struct{}

func (panicking) Read([]byte) (int, error) { panic("in the payload") }

func TestAPayloadThatPanicsLeavesNoDraft(t *testing.T) {
	dir := t.TempDir()
	s := openStore(t, dir, &claimdb.Options{MaxBytes: 1000})
	require.Panics(t, func() { _ = s.Add(t.Context(), pipestream.StoredClaim{ID: 1, Size: 1}, panicking{}) })
	require.Empty(t, payloads(dir))
	require.NoError(t, add(t.Context(), s, 1, "its room is back"))
}

// A child process shares each descriptor from its fork until its exec, as a duplicate does.
func TestCloseUnlocksAFileThatIsStillShared(t *testing.T) {
	dir := t.TempDir()
	s := Must(claimdb.Open(dir, nil))
	database := Must(os.Stat(filepath.Join(dir, "claims.db"))).Sys().(*syscall.Stat_t)
	shared := -1
	for fd := 0; fd < 1024 && shared < 0; fd++ {
		var file syscall.Stat_t
		if syscall.Fstat(fd, &file) == nil && file.Dev == database.Dev && file.Ino == database.Ino {
			shared = Must(syscall.Dup(fd))
		}
	}
	require.NotEqual(t, -1, shared)
	defer syscall.Close(shared)

	require.NoError(t, s.Close())
	openStore(t, dir, nil)
}
