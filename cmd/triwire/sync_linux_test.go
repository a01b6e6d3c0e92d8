package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// traceSyncs runs cmd under strace with further flags, and returns the paths that
// it synced. A result's temporary name is cut to its prefix.
func traceSyncs(t *testing.T, cmd *exec.Cmd, flags ...string) (o outcome, synced []string) {
	log := filepath.Join(t.TempDir(), "calls")
	strace := exec.CommandContext(t.Context(), "strace", "-o", log, "true")
	if err := strace.Run(); err != nil {
		t.Skip("strace cannot be used:", err)
	}
	cmd.Path = strace.Path
	cmd.Args = slices.Concat([]string{"strace", "-f", "-qq", "-y", "-e", "trace=fsync", "-o", log}, flags, cmd.Args)
	o = finish(t, cmd)

	calls := regexp.MustCompile(`fsync\(\d+<([^>]*?)((\.triwire-)\w+)?>`)
	for _, match := range calls.FindAllStringSubmatch(string(must(os.ReadFile(log))), -1) {
		synced = append(synced, match[1]+match[3])
	}
	return o, synced
}

func TestOutputsAreSynced(t *testing.T) {
	p, in := startProcessor(t), writeTree(t, map[string]string{"sub/f": "x"})
	for name, test := range map[string]struct {
		command func(out string) *exec.Cmd
		synced  string
	}{
		"a folder": {
			func(out string) *exec.Cmd { return p.sendCommand(out, in) },
			". new new/out new/out/sub new/out/sub/.triwire-",
		},
		"one file": {
			func(out string) *exec.Cmd { return p.sendCommand(out, filepath.Join(in, "sub/f")) },
			". new new/.triwire-",
		},
		"the demo": {
			func(out string) *exec.Cmd { return command(t, "demo", in, "--out", out) },
			". new new/out new/out/events.gs1 new/out/files new/out/files/sub new/out/files/sub/.triwire-",
		},
	} {
		top := must(filepath.EvalSymlinks(t.TempDir()))
		o, synced := traceSyncs(t, test.command(filepath.Join(top, "new/out")))
		o.ok(t)
		for path := range strings.FieldsSeq(test.synced) {
			require.Contains(t, synced, filepath.Join(top, path), name)
		}
	}
}

func TestAFailureToSyncIsReported(t *testing.T) {
	p, in, out := startProcessor(t), writeTree(t, map[string]string{"a": "a", "b": "b"}), t.TempDir()
	failEach := []string{"-e", "inject=fsync:error=EIO"}

	o, _ := traceSyncs(t, p.sendCommand(filepath.Join(out, "a"), filepath.Join(in, "a")), failEach...)
	o.failed(t, "input/output error")

	o, _ = traceSyncs(t, p.sendCommand(out, in), failEach...)
	require.NotZero(t, o.status)
	require.Contains(t, o.stderr, "2 of 2 files failed")
	require.Empty(t, readTree(t, out))
}
