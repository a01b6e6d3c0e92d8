package storage_test

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/storage"
)

// changedFolders are those that get a new name in openAndPut.
var changedFolders = []string{".", "new", "new/store", "new/store/a", "new/store/a/b"}

func openAndPut(t *testing.T) func(folder string) error {
	return func(folder string) error {
		dir, err := storage.OpenDir("main", filepath.Join(folder, "new", "store"))
		if err != nil {
			return err
		}
		defer dir.Close()
		return dir.Put(t.Context(), "a/b/object", strings.NewReader("x"))
	}
}

func TestDirSyncsEveryNewFolder(t *testing.T) {
	synced, failure := WatchSyncs(t, t.TempDir(), "", openAndPut(t))
	require.Empty(t, failure)
	require.Subset(t, synced, changedFolders)
}

func TestDirReportsAFailedSync(t *testing.T) {
	for _, folder := range changedFolders {
		t.Run(filepath.Base(folder), func(t *testing.T) {
			_, failure := WatchSyncs(t, t.TempDir(), folder, openAndPut(t))
			require.Contains(t, failure, syscall.EIO.Error())
		})
	}
}

type panicking struct{}

func (panicking) Read([]byte) (int, error) { panic("in the source") }

func TestASourceThatPanicsLeavesNoDraft(t *testing.T) {
	folder := t.TempDir()
	dir := Must(storage.OpenDir("main", folder))
	defer dir.Close()
	require.Panics(t, func() { _ = dir.Put(t.Context(), "object", panicking{}) })
	require.Empty(t, Must(os.ReadDir(folder)))
}
