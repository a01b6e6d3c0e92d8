//go:build unix

package durable

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// watch notes the folders that are synced, relative to top, and makes that fail with fault.
func watch(t *testing.T, top string, fault error) *[]string {
	var synced []string
	syncFile = func(f *os.File) error {
		if info, _ := f.Stat(); !info.IsDir() {
			synced = append(synced, "a file")
			return nil
		}
		path, err := filepath.Rel(top, f.Name())
		require.NoError(t, err)
		synced = append(synced, path)
		return fault
	}
	t.Cleanup(func() { syncFile = (*os.File).Sync })
	return &synced
}

func openRoot(t *testing.T) *os.Root {
	root, err := os.OpenRoot(t.TempDir())
	require.NoError(t, err)
	t.Cleanup(func() { _ = root.Close() })
	return root
}

func TestMkdirAllSyncsTheParentOfEachNewFolder(t *testing.T) {
	top := t.TempDir()
	synced := watch(t, top, nil)
	require.NoError(t, MkdirAll(filepath.Join(top, "a", "b")+"/", 0o777))
	require.NoError(t, MkdirAll(filepath.Join(top, "a", "b"), 0o777))
	require.Equal(t, []string{"a", "."}, *synced)
}

func TestAFailedSyncIsReportedEachTime(t *testing.T) {
	root := openRoot(t)
	watch(t, root.Name(), syscall.EIO)
	for range 2 {
		require.ErrorIs(t, MkdirAll(filepath.Join(root.Name(), "a", "b"), 0o777), syscall.EIO)
		require.ErrorIs(t, MkdirAllIn(root, "c", 0o777), syscall.EIO)
	}
	draft, err := Create(root, "draft-", 0o666)
	require.NoError(t, err)
	require.ErrorIs(t, draft.Commit("name"), syscall.EIO)
}

func TestAFileSystemThatCannotSyncFoldersIsUsable(t *testing.T) {
	top := t.TempDir()
	for _, fault := range []error{syscall.EINVAL, syscall.ENOTSUP} {
		watch(t, top, fault)
		require.NoError(t, SyncFolder(top))
	}
}

func TestADraftIsSyncedBeforeAndAfterItsRename(t *testing.T) {
	root := openRoot(t)
	synced := watch(t, root.Name(), nil)
	require.NoError(t, MkdirAllIn(root, "a/b", 0o777))
	draft, err := Create(root, "a/b/draft-", 0o666)
	require.NoError(t, err)
	_, err = draft.Write([]byte("whole"))
	require.NoError(t, err)
	require.NoFileExists(t, filepath.Join(root.Name(), "a/b/name"))

	require.NoError(t, draft.Commit("a/b/name"))
	draft.Discard()
	require.Equal(t, []string{"a", ".", "a file", "a/b"}, *synced)
	text, err := root.ReadFile("a/b/name")
	require.NoError(t, err)
	require.Equal(t, "whole", string(text))
}

func TestADiscardedDraftLeavesNothing(t *testing.T) {
	root := openRoot(t)
	draft, err := Create(root, "draft-", 0o666)
	require.NoError(t, err)
	require.Error(t, draft.Commit("missing/name"))
	draft.Discard()
	left, err := os.ReadDir(root.Name())
	require.NoError(t, err)
	require.Empty(t, left)
}

func TestRemoveInSyncsTheFolderUntilThatSucceeds(t *testing.T) {
	root := openRoot(t)
	require.NoError(t, root.Mkdir("a", 0o777))
	require.NoError(t, root.WriteFile("a/name", nil, 0o666))

	watch(t, root.Name(), syscall.EIO)
	require.ErrorIs(t, RemoveIn(root, "a/name"), syscall.EIO)
	require.NoFileExists(t, filepath.Join(root.Name(), "a", "name"))

	synced := watch(t, root.Name(), nil)
	require.NoError(t, RemoveIn(root, "a/name"))
	require.NoError(t, RemoveIn(root, "missing/name"))
	require.Equal(t, []string{"a"}, *synced)
}
