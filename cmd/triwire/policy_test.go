//go:build unix

package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// failsOnX returns a part as it is, unless it is X.
const failsOnX = `x=$(cat); [ "$x" != X ] && printf %s "$x"`

func TestPolicyDecidesWhatAMissingPartCosts(t *testing.T) {
	p := startProcessor(t, "--exec", failsOnX)
	dir := writeTree(t, map[string]string{"whole": "abcd", "most": "abXd", "few": "XXXd", "none": "XX"})
	for policy, want := range map[string]struct {
		status int
		files  map[string]string
	}{
		"strict":      {cli.ExitFailure, map[string]string{"whole": "abcd"}},
		"quorum=0.75": {cli.ExitFailure, map[string]string{"whole": "abcd", "most.partial": "abd"}},
		"quorum=0.5":  {cli.ExitPartial, map[string]string{"whole": "abcd", "most.partial": "abd"}},
		"lenient":     {cli.ExitPartial, map[string]string{"whole": "abcd", "most.partial": "abd", "few.partial": "d"}},
		"best-effort": {cli.ExitPartial, map[string]string{"whole": "abcd", "most.partial": "abd", "few.partial": "d", "none.partial": ""}},
	} {
		out := t.TempDir()
		o := p.send("", out, dir, "--part-size", "1", "--policy", policy)
		require.Equal(t, want.status, o.status, "%s: %s", policy, o.stderr)
		require.Equal(t, want.files, readTree(t, out), policy)
		require.Regexp(t, `most[:,] part 3: .*exit status 1`, o.stderr, policy)
	}
}

func TestRetryAndTimeout(t *testing.T) {
	p := startProcessor(t, "--exec", `case $PIPESTREAM_ATTEMPT in 1) echo junk; exit 1;; 2) exec sleep 600;; esac; cat`)
	flags := []string{"--on-failure", "retry", "--retry-delay", "0", "--timeout", "1s"}
	require.Equal(t, "hello", p.send("hello", "-", "-", flags...).ok(t))
	require.Empty(t, p.send("hello", "-", "-", append(flags, "--retries", "0")...).failed(t, "exit status 1"))
}

func TestSplitLines(t *testing.T) {
	p := startProcessor(t, "--exec", `printf '<'; cat; printf '>'`)
	got := p.send("a\nbb\nccc\r\na long line\nend", "-", "-", "--split", "lines", "--part-size", "6").ok(t)
	require.Equal(t, "<a\nbb\n><ccc\r\n><a long line\n><end>", got)
}

func TestAllowAdmitsClientsByName(t *testing.T) {
	name := startProcessor(t, "--exec", `printf %s "$PIPESTREAM_CLIENT"`).send("x", "-", "-").ok(t)
	require.NotEmpty(t, name)
	startProcessor(t, "--allow", "other", "--allow", name).send("x", "-", "-").ok(t)
	startProcessor(t, "--allow", "other").send("x", "-", "-").failed(t, "UNAUTHORIZED")
}

func TestMaxEntity(t *testing.T) {
	p := startProcessor(t, "--max-entity", "4")
	p.send("12345678", "-", "-", "--part-size", "4").ok(t)
	p.send("12345678", "-", "-", "--part-size", "5").failed(t, "TOO_LARGE")
}

func (p *processor) claim(verb, id string) outcome {
	return triwire(p.t, "", "pipestream", "claim", verb, "--to", "pipestream://"+p.addr+"/later", "--certs", p.certs, id)
}

func TestADeferredPartOutlivesTheProcessor(t *testing.T) {
	state := filepath.Join(t.TempDir(), "state")
	p := startProcessor(t, "--state", state, "--exec", failsOnX)
	out := filepath.Join(t.TempDir(), "result")
	o := p.send("aXc", out, "-", "--part-size", "1", "--policy", "lenient", "--on-failure", "defer")
	require.Equal(t, cli.ExitPartial, o.status, o.stderr)
	require.Equal(t, "ac", string(must(os.ReadFile(out+".partial"))))
	found := regexp.MustCompile(`(?m)^deferred claim ([0-9a-f]{16}) pipestream://\S+/job .*part 2$`).FindStringSubmatch(o.stderr)
	require.NotNil(t, found, o.stderr)
	id := found[1]

	again := []string{"pipestream", "serve", "--listen", ":0", "--certs", p.certs, "--state", state, "--exec", `echo "$PIPESTREAM_CLAIM $(cat)"`}
	triwire(t, "", again...).failed(t, "another process")
	p.claim("redeem", id).failed(t, "exit status 1")
	p.stop(syscall.SIGKILL)
	p.process = start(t, again...)
	p.addr = p.address()

	var known struct {
		Claim   string
		Expires time.Time
	}
	require.NoError(t, json.Unmarshal([]byte(p.claim("query", id).ok(t)), &known))
	require.Equal(t, id, known.Claim)
	require.WithinDuration(t, time.Now().Add(24*time.Hour), known.Expires, time.Hour)
	require.Equal(t, id+" X\n", p.claim("redeem", id).ok(t))
	p.claim("redeem", id).failed(t, "CLAIM_NOT_FOUND")
	p.claim("query", id).failed(t, "CLAIM_NOT_FOUND")
	require.Equal(t, cli.ExitUsage, p.claim("query", "no claim").status)
}

func TestEveryDeferredPartIsPrintedThoughTheFileFails(t *testing.T) {
	o := startProcessor(t, "--exec", failsOnX).send("XaXbX", "-", "-", "--part-size", "1", "--on-failure", "defer")
	require.Equal(t, cli.ExitFailure, o.status)
	require.Equal(t, 3, strings.Count("\n"+o.stderr, "\ndeferred claim "), o.stderr)
}

func TestSendToSeveralProcessors(t *testing.T) {
	// The first has only one place, which its part never gives up.
	stuck := startProcessor(t, "--workers", "1", "--exec", `echo running >&2; sleep 600`)
	other := start(t, "pipestream", "serve", "--listen", ":0", "--certs", stuck.certs, "--exec", failsOnX)
	uri, out := "pipestream://"+other.address()+"/job", filepath.Join(t.TempDir(), "result")
	send := stuck.sendCommand(out, "-", "--to", uri, "--part-size", "1", "--policy", "lenient", "--on-failure", "defer")
	var messages strings.Builder
	send.Stdin, send.Stderr = strings.NewReader("abcXdef"), &messages
	require.NoError(t, send.Start())
	stuck.await("running")
	require.NoError(t, stuck.cmd.Process.Signal(syscall.SIGTERM))
	stuck.await("draining")
	stuck.stop(syscall.SIGTERM)

	require.Error(t, send.Wait())
	require.Equal(t, cli.ExitPartial, send.ProcessState.ExitCode(), messages.String())
	require.Equal(t, "abcdef", string(must(os.ReadFile(out+".partial"))))
	require.Regexp(t, `deferred claim \w+ `+uri+` .*part 4`, messages.String())
	require.Contains(t, messages.String(), "a processor of the pool is down: pipestream://"+stuck.addr)
}
