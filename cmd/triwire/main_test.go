package main

import (
	"bytes"
	"context"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// The tests run the command as a process: this binary, with asCommand set.
const asCommand = "TRIWIRE_TEST_AS_COMMAND"

func TestMain(m *testing.M) {
	if os.Getenv(asCommand) != "" {
		main()
	}
	os.Exit(m.Run())
}

func command(t *testing.T, args ...string) *exec.Cmd {
	self, err := os.Executable()
	require.NoError(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), asCommand+"=1", "GORACE=atexit_sleep_ms=0", "QUIC_GO_DISABLE_RECEIVE_BUFFER_WARNING=true")
	return cmd
}

type outcome struct {
	stdout, stderr string
	status         int
}

func finish(t *testing.T, cmd *exec.Cmd) outcome {
	var stdout, stderr bytes.Buffer
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		require.ErrorAs(t, err, new(*exec.ExitError))
	}
	return outcome{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

func triwire(t *testing.T, stdin string, args ...string) outcome {
	cmd := command(t, args...)
	cmd.Stdin = strings.NewReader(stdin)
	return finish(t, cmd)
}

func (o outcome) ok(t *testing.T) string {
	t.Helper()
	require.Zero(t, o.status, o.stderr)
	return o.stdout
}

// failed checks for status 1 and a cause of one line.
func (o outcome) failed(t *testing.T, cause string) string {
	t.Helper()
	require.Equal(t, cli.ExitFailure, o.status, o.stderr)
	require.Contains(t, o.stderr, cause)
	require.Equal(t, 1, strings.Count(o.stderr, "\n"), o.stderr)
	return o.stdout
}

func noise(n int) string {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return string(b)
}

func writeTree(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, content := range files {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o777))
		require.NoError(t, os.WriteFile(path, []byte(content), 0o666))
	}
	return dir
}

func readTree(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	require.NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			var content []byte
			content, err = os.ReadFile(path)
			files[filepath.ToSlash(path[len(dir)+1:])] = string(content)
		}
		return err
	}))
	return files
}

func TestEveryCommandHasAnExample(t *testing.T) {
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		require.Contains(t, cmd.Example, "triwire ", cmd.CommandPath())
		for _, sub := range cmd.Commands() {
			if cmd.Name() != "completion" {
				check(sub)
			}
		}
	}
	check(newRoot())
	require.Contains(t, triwire(t, "", "pipestream", "send", "--help").ok(t), "Examples:")
	require.Contains(t, triwire(t, "", "version").ok(t), "triwire ")
	require.Contains(t, triwire(t, "", "completion", "bash").ok(t), "complete ")
}

func TestWrongUsage(t *testing.T) {
	const send = "pipestream send --to pipestream://127.0.0.1:1/b --certs c --out o p "
	for _, line := range []string{
		"", "nope", "gs1", "gs1 decod", "gs1 decode a b", "gs1 decode --nope", "gs1 decode --max-payload 0",
		"glyph patch a", "glyph diff - -", "glyph hash --exact", "glyph canon --max-depth 0",
		"gs1 serve --listen nowhere", "gs1 serve --tls-cert c", "gs1 tail", "gs1 tail ftp://a/b", "gs1 tail -H x http://127.0.0.1:0",
		"lazily convert --from json", "lazily convert --from json --to xml",
		"pipestream worker", "pipestream serve --certs c --nats n --exec cat", "gs1 serve --nats n --log l", "pipestream failed drop --nats n",
		"lazily serve f", "lazily serve --listen udp://:0 f", "lazily serve --listen tls://:0 f", "lazily serve --listen tcp://:0 --read 1,x f",
		"lazily watch nowhere", "lazily set tcp://127.0.0.1:0 x", "lazily set tcp://127.0.0.1:0 1 f --value 1", "lazily signal --allow 1,2",
		"pipestream decode other", "pipestream decode control --layers 3", "pipestream serve",
		"pipestream send --to http://a/b --certs c --out o p", "pipestream send --to pipestream://a/b --certs c --out o p",
		send + "--policy most", send + "--policy quorum=2", send + "--policy quorum=NaN", send + "--on-failure cry", send + "--timeout -1s", send + "--split words",
	} {
		o := triwire(t, "", strings.Fields(line)...)
		require.Equal(t, cli.ExitUsage, o.status, line)
		require.Contains(t, o.stderr, "--help", line)
		require.Empty(t, o.stdout, line)
	}
}
