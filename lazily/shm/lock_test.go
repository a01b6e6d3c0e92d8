//go:build linux || darwin

package shm

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/filelock"
)

func TestCloseUnlocksAnArenaWhoseDescriptorIsShared(t *testing.T) {
	dir := Dir{Path: filepath.Join(t.TempDir(), "arenas")}
	arena, err := dir.Create(1)
	require.NoError(t, err)
	other, err := os.Open(filepath.Join(dir.Path, arenaName(1)))
	require.NoError(t, err)
	defer other.Close()
	require.False(t, filelock.Try(other))

	// A child process has such a copy from its fork until its exec.
	inherited, err := syscall.Dup(int(arena.(*Arena).memory.(*createdFile).Fd()))
	require.NoError(t, err)
	defer syscall.Close(inherited)

	require.NoError(t, arena.Close())
	require.True(t, filelock.Try(other))
}
