package integration

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// peakMiB is of a running process. What Wait reports would include this one's peak.
func peakMiB(cmd *exec.Cmd) int {
	_, rest, _ := strings.Cut(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid)))), "VmHWM:")
	var kib int
	must(fmt.Sscan(rest, &kib))
	return kib >> 10
}

func TestTwoGibibytesFromAPipeInLittleMemory(t *testing.T) {
	const size = 2 << 30
	binary, certs := buildTriwire(t), filepath.Join(t.TempDir(), "certs")
	require.NoError(t, exec.Command(binary, "pipestream", "certs", certs).Run())
	serve := exec.Command(binary, "pipestream", "serve", "--listen", ":0", "--certs", certs)
	addr, _ := server(t, serve)

	send := exec.CommandContext(within(t, 8*time.Minute), binary, "pipestream", "send", "--to", "pipestream://"+addr+"/big", "--certs", certs, "--out", "-", "-")
	stdin, stdout := must(send.StdinPipe()), must(send.StdoutPipe())
	send.Stderr = t.Output()
	require.NoError(t, send.Start())
	sent, received, written := sha256.New(), sha256.New(), make(chan error, 1)
	go func() {
		_, err := io.CopyN(io.MultiWriter(sent, stdin), rand.NewChaCha8([32]byte{}), size)
		written <- err
	}()
	_, err := io.CopyN(received, stdout, size)
	require.NoError(t, err)
	require.NoError(t, <-written)
	require.Equal(t, sent.Sum(nil), received.Sum(nil))

	for name, cmd := range map[string]*exec.Cmd{"send": send, "serve": serve} {
		t.Logf("%s peaked at %d MiB", name, peakMiB(cmd))
		require.Less(t, peakMiB(cmd), 128, name)
	}
	require.NoError(t, stdin.Close())
	require.NoError(t, send.Wait())
}
