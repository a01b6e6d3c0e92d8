//go:build unix

package main

import (
	"bufio"
	"io"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// A process is a command that runs beside the test, in an empty folder.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdin          io.WriteCloser
	stdout, stderr *bufio.Scanner
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func start(t *testing.T, args ...string) *process {
	p := &process{t: t, cmd: command(t, args...)}
	p.cmd.Dir, p.stdin = t.TempDir(), must(p.cmd.StdinPipe())
	p.stdout, p.stderr = bufio.NewScanner(must(p.cmd.StdoutPipe())), bufio.NewScanner(must(p.cmd.StderrPipe()))
	require.NoError(t, p.cmd.Start())
	t.Cleanup(func() { _ = p.cmd.Wait() }) // the test's context has killed it
	return p
}

// await returns the rest of the next line of standard error that has text in it.
func (p *process) await(text string) string {
	for p.stderr.Scan() {
		if _, rest, found := strings.Cut(p.stderr.Text(), text); found {
			return rest
		}
	}
	p.t.Fatalf("the process never said %q", text)
	return ""
}

// address returns the next one that a server announces.
func (p *process) address() string { return "127.0.0.1:" + p.await("listening on 127.0.0.1:") }

// prints checks the next lines of standard output.
func (p *process) prints(lines string) {
	p.t.Helper()
	for want := range strings.Lines(lines) {
		require.True(p.t, p.stdout.Scan(), "missing %s", want)
		require.Equal(p.t, want, p.stdout.Text()+"\n")
	}
}

// stop returns the exit status.
func (p *process) stop(signal syscall.Signal) int {
	require.NoError(p.t, p.cmd.Process.Signal(signal))
	_ = p.cmd.Wait()
	return p.cmd.ProcessState.ExitCode()
}
