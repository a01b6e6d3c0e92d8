package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// nodeCommand returns a command that runs a script of testdata/gs1js, beside a copy of gs1.js.
func nodeCommand(t *testing.T, script string, args ...string) *exec.Cmd {
	dir := t.TempDir()
	require.NoError(t, os.CopyFS(dir, os.DirFS("testdata/gs1js")))
	client := must(os.ReadFile("../gs1/gs1http/gs1.js"))
	require.NoError(t, os.WriteFile(filepath.Join(dir, "gs1.mjs"), client, 0o666))

	cmd := exec.CommandContext(within(t, 3*time.Minute), tool(t, "node"), append([]string{script}, args...)...)
	cmd.Dir = dir
	cmd.Stderr = t.Output()
	return cmd
}

func TestJSFollowsScriptedServers(t *testing.T) {
	t.Parallel()
	output, err := nodeCommand(t, "follow_test.mjs").Output()
	require.NoError(t, err, "%s", output)
}
