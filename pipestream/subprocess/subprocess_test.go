//go:build linux

package subprocess_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/subprocess"
)

// A model is a Handler for this binary, with the folder that it works in.
type model struct {
	*subprocess.Handler
	t   *testing.T
	dir string
}

func newModel(t *testing.T, manner string, opts subprocess.Options) *model {
	dir := t.TempDir()
	m := &model{Handler: subprocess.New(childCommand(dir, manner), &opts), t: t, dir: dir}
	t.Cleanup(func() { _ = m.Close() })
	return m
}

// batchOf returns the options with which a batch starts only once it has n parts.
func batchOf(n int) subprocess.Options {
	return subprocess.Options{BatchSize: n, BatchWait: time.Hour}
}

func (m *model) serve(ctx context.Context, e *pipestream.Entity) (string, error) {
	var result strings.Builder
	err := m.ServeEntity(ctx, pipestream.NewResultWriter(&result), e)
	return result.String(), err
}

// ask returns the result, or else the error's text. The part has no timeout.
func (m *model) ask(ctx context.Context, payload string) string {
	result, err := m.serve(ctx, &pipestream.Entity{Body: strings.NewReader(payload)})
	if err != nil {
		return err.Error()
	}
	return result
}

// A joiningContext reports when its part first waits, which that does once it is in a batch.
type joiningContext struct {
	context.Context
	joined func()
}

func (c joiningContext) Done() <-chan struct{} {
	c.joined()
	return c.Context.Done()
}

// start returns once the part is in a batch, so that parts go in the order of the calls.
func (m *model) start(ctx context.Context, payload string) <-chan string {
	joined := make(chan struct{})
	ctx = joiningContext{ctx, sync.OnceFunc(func() { close(joined) })}
	outcome := make(chan string, 1)
	go func() { outcome <- m.ask(ctx, payload) }()
	select {
	case <-joined:
	case early := <-outcome:
		outcome <- early
	}
	return outcome
}

func (m *model) askAll(payloads ...string) (outcomes []string) {
	var calls []<-chan string
	for _, payload := range payloads {
		calls = append(calls, m.start(m.t.Context(), payload))
	}
	for _, call := range calls {
		outcomes = append(outcomes, <-call)
	}
	return outcomes
}

func (m *model) starts() int { return len(marks(m.dir, "start")) }

func (m *model) tell(name string) {
	require.NoError(m.t, os.WriteFile(filepath.Join(m.dir, name), []byte("1"), 0o600))
}

// await returns the IDs of the processes that have marked name, once there are n.
func (m *model) await(name string, n int) []string {
	require.Eventually(m.t, func() bool { return len(marks(m.dir, name)) >= n }, time.Minute, time.Millisecond)
	return marks(m.dir, name)
}

func requireGone(t *testing.T, pids ...string) {
	for _, pid := range pids {
		require.Eventually(t, func() bool {
			status, err := os.ReadFile("/proc/" + pid + "/status")
			return err != nil || bytes.Contains(status, []byte("(zombie)"))
		}, time.Minute, time.Millisecond)
	}
}

func TestTheLineBeforeAPayload(t *testing.T) {
	m := newModel(t, "describing", subprocess.Options{})
	require.Equal(t, `{"size":0,"doc_id":"","content_type":"","metadata":{},"index":0,"attempt":1,"more":0}`+"\n", m.ask(t.Context(), ""))

	tree := &pipestream.Entity{Header: pipestream.Header{DocID: "book", Metadata: map[string]string{"a": "tree", "b": "tree"}}}
	line := Must(m.serve(t.Context(), &pipestream.Entity{
		Header:  pipestream.Header{ContentType: "text/plain", Metadata: map[string]string{"b": "two\nlines"}},
		Body:    io.MultiReader(strings.NewReader("abc")),
		Size:    -1,
		Parent:  tree,
		Place:   pipestream.Place{Index: []int64{4, 7}},
		Retries: 2,
	}))
	require.JSONEq(t, `{"size":3,"doc_id":"book","content_type":"text/plain","metadata":{"a":"tree","b":"two\nlines"},"index":7,"attempt":3,"more":0}`, line)

	for i, line := range newModel(t, "describing", batchOf(3)).askAll("", "", "") {
		require.Contains(t, line, fmt.Sprintf(`"more":%d}`, 2-i))
	}
}

func TestPayloadsLargerThanAPipe(t *testing.T) {
	payloads := []string{strings.Repeat("a", 300<<10), "", strings.Repeat("c", 1<<20)}
	for _, manner := range []string{"eager", "batched", "streaming"} {
		m := newModel(t, manner, batchOf(3))
		for range 2 {
			require.True(t, strings.Join(payloads, "|") == strings.Join(m.askAll(payloads...), "|"), manner)
		}
		require.Equal(t, 1, m.starts())
	}
	require.Equal(t, []string{"too large", "too large", "too large"}, newModel(t, "refusing", batchOf(3)).askAll(payloads...))
}

func TestOverAConnection(t *testing.T) {
	m := newModel(t, "batched", subprocess.Options{MaxProcesses: 3, BatchSize: 8})
	conn := Connect(t, m, nil)
	require.Zero(t, m.starts())

	var senders sync.WaitGroup
	for i := range 100 {
		senders.Go(func() {
			var result strings.Builder
			_, err := conn.Process(Context(t), &result, pipestream.Header{}, strings.NewReader(fmt.Sprint(i)))
			assert.NoError(t, err)
			assert.Equal(t, fmt.Sprint(i), result.String())
		})
	}
	senders.Wait()
	require.LessOrEqual(t, m.starts(), 3)
}

func TestProcessesStartOnlyWhileAllAreBusy(t *testing.T) {
	m := newModel(t, "eager", subprocess.Options{MaxProcesses: 2})
	for range 3 {
		require.Equal(t, "a", m.ask(t.Context(), "a"))
	}
	// A part ends just before its process is free, so the next may have started the second.
	calls := []<-chan string{m.start(t.Context(), "wait"), m.start(t.Context(), "wait"), m.start(t.Context(), "wait")}
	m.await("waiting", 2)
	m.tell("go on")
	for _, call := range calls {
		require.Equal(t, "wait", <-call)
	}
	require.Equal(t, 2, m.starts())
}

func TestErrorsAndCorruptPayloadsFailAlone(t *testing.T) {
	m := newModel(t, "eager", subprocess.Options{})
	_, err := m.serve(t.Context(), &pipestream.Entity{Body: iotest.ErrReader(pipestream.CodeIntegrity)})
	require.ErrorIs(t, err, pipestream.CodeIntegrity)
	require.Zero(t, m.starts())

	_, err = m.serve(t.Context(), &pipestream.Entity{Body: strings.NewReader(`print {"error":"busy"}` + "\n")})
	require.EqualError(t, err, "busy")
	require.NotErrorIs(t, err, pipestream.ErrPermanent)
	_, err = m.serve(t.Context(), &pipestream.Entity{Body: strings.NewReader(`print {"error":"no","permanent":true}` + "\r\n")})
	require.ErrorIs(t, err, pipestream.ErrPermanent)
	require.Equal(t, "a", m.ask(t.Context(), "a"))
	require.Equal(t, 1, m.starts())
}

func TestACrashFailsOnlyWhatItHeld(t *testing.T) {
	outcomes := newModel(t, "batched", batchOf(3)).askAll("a", "crash", "c")
	require.Equal(t, "a", outcomes[0])
	for _, failure := range outcomes[1:] {
		require.Regexp(t, `^the command has exited \(exit status 1\): .*noise out of memory$`, failure)
		require.Less(t, len(failure), 400)
	}

	// This one has not read the third part.
	m := newModel(t, "eager", batchOf(3))
	outcomes = m.askAll("a", "crash", "c")
	require.Equal(t, []string{"a", "c"}, []string{outcomes[0], outcomes[2]})
	require.Contains(t, outcomes[1], "out of memory")
	require.Equal(t, 2, m.starts())
}

func TestNonsenseIsNeverAResult(t *testing.T) {
	m := newModel(t, "eager", subprocess.Options{})
	for order, want := range map[string]string{
		"print Loading...\n":                   `it wrote "Loading...\n" in place of an answer`,
		"print {}\n":                           "in place of an answer",
		"print {\"size\":-1}\n":                "in place of an answer",
		"print {\"size\":1,\"error\":\"\"}\nx": "in place of an answer",
		"print {\"size\":4}\ncafé":             "after the end of an answer",
		"print {\"size\":0}\n{\"size\":0}\n":   "after the end of an answer",
		"long line":                            "is longer than",
		"cut":                                  "exit status 0",
	} {
		require.Contains(t, m.ask(t.Context(), order), want)
		require.Equal(t, "a", m.ask(t.Context(), "a"))
	}
}

func TestAProcessThatDiesWhileIdleFailsNothing(t *testing.T) {
	m := newModel(t, "eager", subprocess.Options{})
	for range 5 {
		require.Equal(t, "last", m.ask(t.Context(), "last"))
	}
	require.Equal(t, "a", m.ask(t.Context(), "a"))

	pid := marks(m.dir, "start")[5]
	require.NoError(t, syscall.Kill(Must(strconv.Atoi(pid)), syscall.SIGKILL))
	requireGone(t, pid)
	require.Equal(t, "b", m.ask(t.Context(), "b"))
}

func TestACommandThatCannotStart(t *testing.T) {
	m := newModel(t, "broken", batchOf(2))
	for range 3 {
		for _, failure := range m.askAll("a", "b") {
			require.Equal(t, "the command has exited (exit status 3): no module named torch", failure)
		}
	}
	require.Equal(t, 3, m.starts())

	missing := &model{Handler: subprocess.New(exec.Command(filepath.Join(m.dir, "missing")), nil)}
	defer missing.Close()
	_, err := missing.serve(t.Context(), &pipestream.Entity{Body: strings.NewReader("a")})
	require.ErrorIs(t, err, os.ErrNotExist)
}

// timeOut sends a part that is not going to be answered in time, and returns its error.
func (m *model) timeOut(after time.Duration, payload string) error {
	ctx, cancel := context.WithTimeout(m.t.Context(), after)
	defer cancel()
	_, err := m.serve(ctx, &pipestream.Entity{Body: strings.NewReader(payload)})
	require.ErrorIs(m.t, err, context.DeadlineExceeded)
	return err
}

func TestAProcessThatHangsIsReplaced(t *testing.T) {
	m := newModel(t, "eager", subprocess.Options{})
	err := m.timeOut(200*time.Millisecond, "hang")
	require.ErrorIs(t, err, pipestream.CodeTimedOut)
	require.Equal(t, "a", m.ask(t.Context(), "a"))
	requireGone(t, m.await("hanging", 1)...)
	require.ErrorContains(t, m.timeOut(500*time.Millisecond, "hang"), "within the timeout: waiting for the GPU")
}

func TestASlowStartIsNoHang(t *testing.T) {
	m := newModel(t, "slow", subprocess.Options{})
	require.ErrorContains(t, m.timeOut(700*time.Millisecond, strings.Repeat("a", 100<<10)), "still starting")
	require.ErrorContains(t, m.timeOut(time.Second/2, "b"), "no copy of the command was free")
	m.tell("loaded")
	require.Equal(t, "c", m.ask(t.Context(), "c"))
	require.Equal(t, 1, m.starts())

	m = newModel(t, "slow", subprocess.Options{StartTimeout: time.Millisecond})
	require.Contains(t, m.ask(t.Context(), "a"), "Options.StartTimeout")
}

func TestCancellingCostsNeitherTheProcessNorTheBatch(t *testing.T) {
	m := newModel(t, "batched", batchOf(2))
	ctx, cancel := context.WithCancel(t.Context())
	cancelled := m.start(ctx, "wait")
	mate := m.start(t.Context(), "b")
	m.await("waiting", 1)
	cancel()
	require.Equal(t, "context canceled", <-cancelled)
	m.tell("go on")
	require.Equal(t, "b", <-mate)
	require.Equal(t, 1, m.starts())

	// The late answer is not taken for the next part's.
	m = newModel(t, "eager", subprocess.Options{})
	ctx, cancel = context.WithCancel(t.Context())
	cancelled = m.start(ctx, "wait")
	m.await("waiting", 1)
	cancel()
	<-cancelled
	next := m.start(t.Context(), "b")
	m.tell("go on")
	require.Equal(t, "b", <-next)
	require.Equal(t, 1, m.starts())
}

func TestAProcessThatHangsOnACancelledPartIsReplaced(t *testing.T) {
	m := newModel(t, "eager", subprocess.Options{CancelTimeout: time.Millisecond})
	ctx, cancel := context.WithCancel(t.Context())
	m.start(ctx, "hang")
	m.await("hanging", 1)
	cancel()
	require.Equal(t, "a", m.ask(t.Context(), "a"))
}

func TestClose(t *testing.T) {
	m := newModel(t, "eager", subprocess.Options{StopTimeout: time.Minute})
	require.Equal(t, "a", m.ask(t.Context(), "a"))
	require.NoError(t, m.Close())
	require.Len(t, marks(m.dir, "clean exit"), 1)
	require.Contains(t, m.ask(t.Context(), "a"), "closed")

	m = newModel(t, "eager", subprocess.Options{StopTimeout: 10 * time.Millisecond})
	held := m.start(t.Context(), "spawn and hang")
	descendant := m.await("descendant", 1)
	require.NoError(t, m.Close())
	require.Contains(t, <-held, "closed")
	require.NoDirExists(t, "/proc/"+marks(m.dir, "start")[0])
	requireGone(t, descendant...)
}

func TestNoProcessOutlivesItsParent(t *testing.T) {
	m := &model{t: t, dir: t.TempDir()}
	parent := childCommand(m.dir, "parent")
	require.NoError(t, parent.Start())
	descendant := m.await("descendant", 1)
	require.NoError(t, parent.Process.Kill())
	require.Error(t, parent.Wait())
	requireGone(t, append(descendant, m.await("start", 1)...)...)
}

type panickingWriter struct{ calls int }

func (w *panickingWriter) Write([]byte) (int, error) {
	w.calls++
	panic("in Stderr")
}

func TestTheCommandsStderrCannotStopIt(t *testing.T) {
	cmd := childCommand(t.TempDir(), "eager")
	stderr := &panickingWriter{}
	cmd.Stderr = stderr
	m := &model{Handler: subprocess.New(cmd, nil)}
	require.Contains(t, m.ask(t.Context(), "crash"), "out of memory")
	require.NoError(t, m.Close())
	require.NotZero(t, stderr.calls)
}
