//go:build unix

package main

import (
	"context"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

// A processor is a running `pipestream serve`.
type processor struct {
	*process
	addr, certs string
}

func makeCerts(t *testing.T) string {
	dir := filepath.Join(t.TempDir(), "certs")
	triwire(t, "", "pipestream", "certs", dir).ok(t)
	return dir
}

func startProcessor(t *testing.T, flags ...string) *processor {
	p := &processor{certs: makeCerts(t)}
	p.process = start(t, append([]string{"pipestream", "serve", "--listen", ":0", "--certs", p.certs}, flags...)...)
	p.addr = p.address()
	return p
}

func (p *processor) sendCommand(out, path string, flags ...string) *exec.Cmd {
	return command(p.t, append([]string{"pipestream", "send", "--to", "pipestream://" + p.addr + "/job", "--certs", p.certs, "--out", out, path}, flags...)...)
}

func (p *processor) send(stdin, out, path string, flags ...string) outcome {
	cmd := p.sendCommand(out, path, flags...)
	cmd.Stdin = strings.NewReader(stdin)
	return finish(p.t, cmd)
}

func TestCerts(t *testing.T) {
	dir := makeCerts(t)
	before := readTree(t, dir)
	require.Len(t, before, 5)
	triwire(t, "", "pipestream", "certs", dir).failed(t, "--force")
	require.Equal(t, before, readTree(t, dir))

	triwire(t, "", "pipestream", "certs", dir, "--force", "--host", "worker.example", "--host", "192.0.2.7").ok(t)
	conf, err := certs.Load(dir, certs.Server)
	require.NoError(t, err)
	for _, host := range []string{"localhost", "127.0.0.1", "worker.example", "192.0.2.7"} {
		require.NoError(t, conf.Certificates[0].Leaf.VerifyHostname(host))
	}
	key, err := os.Stat(filepath.Join(dir, "server-key.pem"))
	require.NoError(t, err)
	require.EqualValues(t, 0o600, key.Mode().Perm())
}

func TestCertsAsEditorsSaveThem(t *testing.T) {
	dir := makeCerts(t)
	clean, err := certs.Load(dir, certs.Client)
	require.NoError(t, err)
	files := readTree(t, dir)
	for _, save := range []func(string) string{
		func(text string) string { return "\ufeff" + text },
		func(text string) string { return strings.ReplaceAll(text, "\n", "\r") },
		func(text string) string {
			return "\xff\xfe" + strings.Join(strings.Split(strings.ReplaceAll(text, "\n", "\r\n"), ""), "\x00") + "\x00"
		},
	} {
		for name, text := range files {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(save(text)), 0o600))
		}
		conf, err := certs.Load(dir, certs.Client)
		require.NoError(t, err)
		pair, err := certs.LoadPair(filepath.Join(dir, "client.pem"), filepath.Join(dir, "client-key.pem"))
		require.NoError(t, err)
		roots, err := certs.LoadAuthority(filepath.Join(dir, "ca.pem"))
		require.NoError(t, err)
		require.True(t, clean.RootCAs.Equal(conf.RootCAs) && clean.RootCAs.Equal(roots) && clean.Certificates[0].Leaf.Equal(pair.Leaf))
	}
}

func TestSendReturnsWhatItSent(t *testing.T) {
	p, files, out := startProcessor(t), awkwardFiles(), t.TempDir()
	dir := writeTree(t, files)
	require.NoError(t, os.Mkdir(filepath.Join(dir, "hollow"), 0o777))
	p.send("", out, dir).ok(t)
	requireSameFiles(t, files, readTree(t, out))
	require.DirExists(t, filepath.Join(out, "hollow"))

	out = t.TempDir()
	p.send("", filepath.Join(out, "new/result"), filepath.Join(dir, "one part"), "--part-size", "100000").ok(t)
	requireSameFiles(t, map[string]string{"new/result": files["one part"]}, readTree(t, out))

	require.Equal(t, "from a pipe", p.send("from a pipe", "-", "-", "--part-size", "3").ok(t))
	p.send("x", out, "-").failed(t, "is a folder")
	require.Equal(t, cli.ExitUsage, p.send("", "-", dir).status)
}

func TestSendWritesThroughAPipeAndStaysInsideOut(t *testing.T) {
	p, outside, out := startProcessor(t), t.TempDir(), t.TempDir()
	fifo := filepath.Join(out, "fifo")
	require.NoError(t, syscall.Mkfifo(fifo, 0o600))
	read := make(chan []byte)
	go func() { b, _ := os.ReadFile(fifo); read <- b }()
	p.send("hello", fifo, "-").ok(t)
	require.Equal(t, "hello", string(<-read))

	require.NoError(t, os.Symlink(outside, filepath.Join(out, "sub")))
	require.Equal(t, cli.ExitFailure, p.send("", out, writeTree(t, map[string]string{"sub/f": "x"})).status)
	require.Empty(t, readTree(t, outside))
}

func TestExecGetsMetadataAsText(t *testing.T) {
	p := startProcessor(t, "--exec", `printf '[%s %s ' "$PIPESTREAM_SESSION" "$PIPESTREAM_META_PATH"; tr a-z A-Z; printf ']'`)
	const name = "$(touch pwned); `touch pwned`"
	out := t.TempDir()
	p.send("", out, writeTree(t, map[string]string{name: "abc", "empty": ""}), "--part-size", "2").ok(t)
	require.Equal(t, map[string]string{name: "[job " + name + " AB][job " + name + " C]", "empty": "[job empty ]"}, readTree(t, out))
	require.Empty(t, readTree(t, p.cmd.Dir))
}

func TestAFailedFileLeavesNothingAndSparesTheOthers(t *testing.T) {
	p := startProcessor(t, "--exec", `x=$(cat); printf %s "$x"; [ "$x" != X ] || { printf 'no \033[2J X\n' >&2; exit 7; }`)
	dir, out := writeTree(t, map[string]string{"a": "abc", "bad": "aXc", "c": "def"}), t.TempDir()
	o := p.send("", out, dir, "--part-size", "1")
	require.Equal(t, cli.ExitFailure, o.status)
	require.Regexp(t, `^triwire: bad: part 2: .*HANDLER_FAILED: .*exit status 7: no \\x1b\[2J X\ntriwire: 1 of 3 files failed\n$`, o.stderr)
	require.Equal(t, map[string]string{"a": "abc", "c": "def"}, readTree(t, out))

	p.send("aXc", filepath.Join(out, "a"), "-", "--part-size", "1").failed(t, "exit status 7")
	require.Equal(t, map[string]string{"a": "abc", "c": "def"}, readTree(t, out), "the old result stays")
	require.Equal(t, "a", p.send("aXc", "-", "-", "--part-size", "1").failed(t, "part 2"), "nothing follows a gap")
}

func TestServeRequiresItsOwnAuthority(t *testing.T) {
	p := startProcessor(t)
	stranger := readTree(t, makeCerts(t))
	stranger["ca.pem"] = readTree(t, p.certs)["ca.pem"]
	p.certs = writeTree(t, stranger)
	p.send("x", "-", "-").failed(t, "certificate")
	p.certs = t.TempDir()
	p.send("x", "-", "-").failed(t, "triwire pipestream certs")
}

// sendSlowly starts a send, and returns once its command is running. That waits
// for the file "go" in the server's folder, after printing its process ID.
func sendSlowly(t *testing.T) (p *processor, sender *exec.Cmd, out string, pid int) {
	p = startProcessor(t, "--exec", `echo "running $$" >&2; until [ -e go ]; do sleep 0.01; done; cat`)
	out = t.TempDir()
	sender = p.sendCommand(filepath.Join(out, "result"), "-")
	sender.Stdin = strings.NewReader("hello")
	require.NoError(t, sender.Start())
	pid, err := strconv.Atoi(p.await("running "))
	require.NoError(t, err)
	return p, sender, out, pid
}

func requireGone(t *testing.T, pid int) {
	require.Eventually(t, func() bool { return syscall.Kill(pid, 0) != nil }, time.Minute, time.Millisecond)
}

func TestServeDrainsOnASignal(t *testing.T) {
	p, sender, out, _ := sendSlowly(t)
	require.NoError(t, p.cmd.Process.Signal(syscall.SIGTERM))
	p.await("draining")
	require.NoError(t, os.WriteFile(filepath.Join(p.cmd.Dir, "go"), nil, 0o666))
	require.NoError(t, sender.Wait())
	require.Equal(t, map[string]string{"result": "hello"}, readTree(t, out))
	require.NoError(t, p.cmd.Wait())
}

func TestSecondSignalStopsServe(t *testing.T) {
	p, sender, out, pid := sendSlowly(t)
	require.NoError(t, p.cmd.Process.Signal(os.Interrupt))
	p.await("draining")
	require.NoError(t, p.cmd.Process.Signal(os.Interrupt))
	require.Contains(t, p.await("unconfirmed"), "received")
	require.Error(t, p.cmd.Wait())
	require.Error(t, sender.Wait())
	require.Empty(t, readTree(t, out))
	requireGone(t, pid)
}

func TestInterruptedSendCleansUpAtBothEnds(t *testing.T) {
	_, sender, out, pid := sendSlowly(t)
	require.NoError(t, sender.Process.Signal(os.Interrupt))
	require.Error(t, sender.Wait())
	require.Equal(t, cli.ExitFailure, sender.ProcessState.ExitCode())
	require.Empty(t, readTree(t, out))
	requireGone(t, pid)
}

// embed runs a processor in this process.
func embed(t *testing.T, opts *pipestream.Options) *processor {
	p := &processor{process: &process{t: t}, certs: makeCerts(t)}
	conf, err := certs.Load(p.certs, certs.Server)
	require.NoError(t, err)
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	server := &pipestream.Server{TLSConfig: conf, Options: opts}
	go func() { _ = server.Serve(t.Context(), socket) }()
	t.Cleanup(func() { server.Close() })
	p.addr = socket.LocalAddr().String()
	return p
}

func TestSendNoticesResultsThatItCannotPlace(t *testing.T) {
	p := embed(t, &pipestream.Options{Handler: pipestream.HandlerFunc(func(ctx context.Context, _ *pipestream.ResultWriter, e *pipestream.Entity) error {
		_, _ = e.Conn.Process(ctx, nil, pipestream.Header{}, e.Body) // as new work, which is refused
		return nil
	})})
	p.send("x", "-", "-").failed(t, "results are missing")
	p.send("x", "-", "-", "--to", "pipestream://"+p.addr+"/again").failed(t, "results are missing")
}

func echo(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	_, err := io.Copy(w, e.Body)
	return err
}

func TestSendToAProcessorWithoutScopes(t *testing.T) {
	p := embed(t, &pipestream.Options{Handler: pipestream.HandlerFunc(echo), CoreOnly: true, Window: 4})
	files, out := map[string]string{"a": noise(100), "b/c": noise(55)}, t.TempDir()
	p.send("", out, writeTree(t, files), "--part-size", "10").ok(t)
	requireSameFiles(t, files, readTree(t, out))
}

func TestSendStreamsALivePipe(t *testing.T) {
	cmd := startProcessor(t).sendCommand("-", "-", "--part-size", "4")
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	for _, part := range []string{"ping", "pong"} {
		_, err = io.WriteString(in, part)
		require.NoError(t, err)
		got := make([]byte, 4)
		_, err = io.ReadFull(out, got)
		require.NoError(t, err)
		require.Equal(t, part, string(got))
	}
	require.NoError(t, in.Close())
	require.NoError(t, cmd.Wait())
}

func TestSendToDevStdoutKeepsWhatIsThere(t *testing.T) {
	path := filepath.Join(writeTree(t, map[string]string{"log": "before\n"}), "log")
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	require.NoError(t, err)
	defer file.Close()
	cmd := startProcessor(t).sendCommand("/dev/stdout", "-")
	cmd.Stdin, cmd.Stdout = strings.NewReader("after\n"), file
	require.NoError(t, cmd.Run())
	require.Equal(t, map[string]string{"log": "before\nafter\n"}, readTree(t, filepath.Dir(path)))
}
