package pipetest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// envSyncDir is set in the process that [WatchSyncs] starts.
const envSyncDir = "PIPETEST_SYNC_DIR"

// fsyncCall matches a line of strace's log, and captures the path of the descriptor.
var fsyncCall = regexp.MustCompile(`fsync\(\d+<(.*?)>`)

// WatchSyncs runs act on the folder dir, in a copy of the test that runs under
// strace. It returns the paths that were synced, relative to dir, and the text of
// act's error. If failing is not empty, each sync of that path fails with EIO.
//
// The copy runs the test up to this call, so a test can make only one. Where strace
// is missing or may not trace, the test is skipped.
func WatchSyncs(t *testing.T, dir, failing string, act func(dir string) error) (synced []string, failure string) {
	t.Helper()
	if watched := os.Getenv(envSyncDir); watched != "" {
		// This process is the copy.
		if err := act(watched); err != nil {
			fmt.Print(err)
		}
		os.Exit(0)
	}
	if err := exec.Command("strace", "-o", os.DevNull, "true").Run(); err != nil {
		t.Skipf("strace does not run: %v", err)
	}

	dir = Must(filepath.EvalSymlinks(dir))
	log := filepath.Join(t.TempDir(), "calls")
	cmd := exec.CommandContext(Context(t), "strace", "-f", "-y", "-o", log, "-e", "trace=fsync")
	if failing != "" {
		cmd.Args = append(cmd.Args, "-e", "inject=fsync:error=EIO", "-P", filepath.Join(dir, failing))
	}
	cmd.Args = append(cmd.Args, Must(os.Executable()), "-test.run="+patternOf(t))
	// The copy exits without its clean-ups, so its temporary folders go inside one of ours.
	cmd.Env = append(os.Environ(), envSyncDir+"="+dir, "TMPDIR="+t.TempDir(), "GORACE=atexit_sleep_ms=0")
	cmd.Stderr = t.Output()
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}

	calls := string(Must(os.ReadFile(log)))
	for _, match := range fsyncCall.FindAllStringSubmatch(calls, -1) {
		synced = append(synced, Must(filepath.Rel(dir, match[1])))
	}
	return synced, string(output)
}

// patternOf returns a value for -test.run that selects t alone. That flag has a pattern for each level of subtests.
func patternOf(t *testing.T) string {
	return "^" + strings.ReplaceAll(regexp.QuoteMeta(t.Name()), "/", "$/^") + "$"
}
