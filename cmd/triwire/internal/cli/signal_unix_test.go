//go:build unix

package cli

import (
	"io"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestUntilSignal(t *testing.T) {
	require.ErrorIs(t, UntilSignal(func() error { return io.EOF }), io.EOF)

	err := UntilSignal(func() error {
		_ = syscall.Kill(os.Getpid(), syscall.SIGTERM)
		<-t.Context().Done()
		return nil
	})
	require.ErrorContains(t, err, "signal")
}
