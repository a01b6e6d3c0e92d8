//go:build unix

package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

func TestSecondSignalStopsAFeedWhoseClientDoesNotRead(t *testing.T) {
	const size = 16 << 20 // more than the sockets' buffers hold
	frame := fmt.Sprintf("@frame{v=1 sid=1 seq=0 kind=row len=%d}\n%s\n", size, strings.Repeat("x", size))
	input := filepath.Join(writeTree(t, map[string]string{"in.gs1": frame}), "in.gs1")
	server := start(t, "gs1", "serve", "--listen", ":0", input)
	client := must(net.Dial("tcp", server.address()))
	defer client.Close()
	must(client.Write([]byte("GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")))
	must(client.Read(make([]byte, 1)))

	require.NoError(t, server.cmd.Process.Signal(os.Interrupt))
	server.await("draining")
	require.Contains(t, []int{0, cli.ExitFailure}, server.stop(syscall.SIGINT), "it ended by itself")
}

func TestDrainTimeoutStopsServe(t *testing.T) {
	p := startProcessor(t, "--drain-timeout", "0", "--exec", "echo running >&2; sleep 600")
	sender := p.sendCommand("-", "-")
	sender.Stdin = strings.NewReader("hello")
	require.NoError(t, sender.Start())
	p.await("running")

	require.NoError(t, p.cmd.Process.Signal(syscall.SIGTERM))
	p.await("--drain-timeout has passed")
	require.Error(t, p.cmd.Wait())
	require.Error(t, sender.Wait())
}
