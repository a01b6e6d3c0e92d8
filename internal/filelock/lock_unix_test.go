//go:build unix && !aix && !solaris

package filelock

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestReleaseFreesALockWhoseDescriptorIsShared(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	first, err := os.Create(path)
	require.NoError(t, err)
	second, err := os.Open(path)
	require.NoError(t, err)
	defer second.Close()
	require.True(t, Try(first))
	require.False(t, Try(second))

	inherited, err := syscall.Dup(int(first.Fd())) // as a child has it before its exec
	require.NoError(t, err)
	defer syscall.Close(inherited)
	require.NoError(t, Release(first))
	require.True(t, Try(second))
}
