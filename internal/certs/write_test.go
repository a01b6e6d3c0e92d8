package certs

import (
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func generate(t *testing.T) Files {
	t.Helper()
	files, err := Generate(nil, time.Hour)
	require.NoError(t, err)
	return files
}

// readFolder returns every file in dir, hidden ones too.
func readFolder(t *testing.T, dir string) Files {
	t.Helper()
	entries, err := os.ReadDir(dir)
	require.NoError(t, err)
	files := Files{}
	for _, entry := range entries {
		files[entry.Name()], err = os.ReadFile(filepath.Join(dir, entry.Name()))
		require.NoError(t, err)
	}
	return files
}

func TestWriteReplacesOnlyWhenTold(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "certs")
	first, second := generate(t), generate(t)
	require.NoError(t, first.Write(dir, false))
	require.ErrorIs(t, second.Write(dir, false), fs.ErrExist)
	require.Equal(t, first, readFolder(t, dir))

	keyPath := filepath.Join(dir, Server.keyFile())
	require.NoError(t, os.Chmod(keyPath, 0o666))
	require.NoError(t, second.Write(dir, true))
	require.Equal(t, second, readFolder(t, dir))
	if runtime.GOOS != "windows" {
		info, err := os.Stat(keyPath)
		require.NoError(t, err)
		require.Equal(t, fs.FileMode(0o600), info.Mode())
	}
}

func TestFailedWriteNamesTheFileAndLeavesNoDraft(t *testing.T) {
	dir := t.TempDir()
	inTheWay := filepath.Join(dir, caFile)
	require.NoError(t, os.MkdirAll(filepath.Join(inTheWay, "folder"), 0o777))
	require.ErrorContains(t, generate(t).Write(dir, true), "writing "+inTheWay)

	drafts, err := filepath.Glob(filepath.Join(dir, draftPrefix+"*"))
	require.NoError(t, err)
	require.Empty(t, drafts)
}
