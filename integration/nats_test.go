package integration

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A broker is one or more real NATS servers on loopback.
type broker struct {
	testing.TB
	program string
	dir     string
	ports   []string // for clients, and then for routes
	nodes   []*exec.Cmd
}

func startBroker(tb testing.TB, nodes int, config string) *broker {
	return startBrokerOf(tb, "nats-server", nodes, config)
}

func startBrokerOf(tb testing.TB, program string, nodes int, config string) *broker {
	b := &broker{TB: tb, program: program, dir: tb.TempDir(), ports: freePorts(2 * nodes), nodes: make([]*exec.Cmd, nodes)}
	for i := range nodes {
		text := fmt.Sprintf("server_name: n%d\nlisten: 127.0.0.1:%s\njetstream { store_dir: store%[1]d }\n%[3]s\n", i, b.ports[i], config)
		if nodes > 1 {
			text += fmt.Sprintf("cluster { name: test, listen: 127.0.0.1:%s, routes: [nats://127.0.0.1:%s] }\n",
				b.ports[nodes+i], strings.Join(b.ports[nodes:], ", nats://127.0.0.1:"))
		}
		require.NoError(tb, os.WriteFile(filepath.Join(b.dir, fmt.Sprint(i, ".conf")), []byte(text), 0o600))
		b.start(i)
		tb.Cleanup(func() { b.kill(i) })
	}
	return b
}

func (b *broker) start(i int) {
	b.nodes[i] = exec.Command(tool(b, b.program), "-c", fmt.Sprint(i, ".conf"))
	b.nodes[i].Dir = b.dir
	require.NoError(b, b.nodes[i].Start())
	awaitPort(b, "127.0.0.1:"+b.ports[i])
}

func (b *broker) kill(i int) { kill(b.nodes[i]) }

func kill(cmd *exec.Cmd) { _, _ = cmd.Process.Kill(), cmd.Wait() }

func (b *broker) url() string {
	return "nats://127.0.0.1:" + strings.Join(b.ports[:len(b.nodes)], ",nats://127.0.0.1:")
}

func connectNATS(url string) jetstream.JetStream {
	return must(jetstream.New(must(nats.Connect(url, nats.MaxReconnects(-1), nats.ReconnectWait(100*time.Millisecond)))))
}

func (b *broker) connect() jetstream.JetStream {
	js := connectNATS(b.url())
	b.Cleanup(js.Conn().Close)
	return js
}

// holds waits until each stream has so many messages.
func (b *broker) holds(messages uint64, streams ...string) {
	b.Helper()
	js := b.connect()
	for _, name := range streams {
		require.EventuallyWithT(b, func(c *assert.CollectT) {
			stream, err := js.Stream(b.Context(), name)
			require.NoError(c, err)
			require.Equal(c, messages, stream.CachedInfo().State.Msgs)
		}, time.Minute, 20*time.Millisecond, name)
	}
}

// A child is a process whose first line of output has come.
type child struct {
	*exec.Cmd
	says  string
	stdin io.WriteCloser
}

func startChild(t *testing.T, cmd *exec.Cmd) child {
	c := child{Cmd: cmd, stdin: must(cmd.StdinPipe())}
	stdout := bufio.NewReader(must(cmd.StdoutPipe()))
	cmd.Stderr, cmd.WaitDelay = t.Output(), time.Second
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { kill(cmd) })
	line, err := stdout.ReadString('\n')
	require.NoError(t, err, cmd.Args)
	c.says = strings.TrimSpace(strings.TrimPrefix(line, "listening on "))
	return c
}

func TestCommandsAndTheirBroker(t *testing.T) {
	t.Parallel()
	binary, certs := buildTriwire(t), filepath.Join(t.TempDir(), "certs")
	require.NoError(t, exec.Command(binary, "pipestream", "certs", certs).Run())
	refused := func(want string, flags ...string) {
		t.Helper()
		for _, command := range [][]string{{"pipestream", "worker"}, {"pipestream", "serve", "--listen", ":0", "--certs", certs}, {"gs1", "serve", "--listen", ":0"}} {
			cmd := exec.CommandContext(within(t, time.Minute), binary, append(command, flags...)...)
			output, _ := cmd.CombinedOutput()
			require.Equal(t, 1, cmd.ProcessState.ExitCode())
			require.Contains(t, string(output), want)
			require.NotContains(t, string(output), "sesame")
		}
	}
	port := freePorts(1)[0]
	refused("cannot connect to NATS", "--nats", "nats://ann:sesame@127.0.0.1:"+port)
	daemon(t, exec.Command(tool(t, "nats-server"), "-a", "127.0.0.1", "-p", port))
	awaitPort(t, "127.0.0.1:"+port)
	refused("JetStream off", "--nats", "127.0.0.1:"+port)

	b := startBroker(t, 1, fmt.Sprintf(`authorization { user: ann, password: sesame }
		tls { cert_file: "%s/server.pem", key_file: "%[1]s/server-key.pem", ca_file: "%[1]s/ca.pem", verify: true }`, certs))
	flags := func(password string, more ...string) []string {
		return append([]string{
			"--nats", "tls://ann:" + password + "@127.0.0.1:" + b.ports[0], "--nats-prefix", "mine",
			"--nats-ca", certs + "/ca.pem", "--nats-cert", certs + "/client.pem", "--nats-key", certs + "/client-key.pem",
		}, more...)
	}
	refused("Authorization Violation", flags("barley")...)
	refused("non-clustered", flags("sesame", "--nats-replicas", "3")...)
	refused("letters, digits", flags("sesame", "--nats-prefix", "a.>")...)

	// The part "poison" kills the worker that takes it, until there is a cure.
	cure := filepath.Join(t.TempDir(), "cure")
	work := func() child {
		return startChild(t, exec.Command(binary, flags("sesame", "pipestream", "worker", "--max-deliveries", "1", "--exec",
			`x=$(cat); [ "$x" != poison ] || [ -e `+cure+` ] || kill -9 $PPID; printf '%s %s' "$PIPESTREAM_SESSION" "$x"`)...))
	}
	gateway := startChild(t, exec.Command(binary, flags("sesame", "pipestream", "serve", "--listen", ":0", "--certs", certs)...))
	send := func(text string) string {
		cmd := exec.CommandContext(within(t, 2*time.Minute), binary, "pipestream", "send", "--to", "pipestream://"+gateway.says+"/job", "--certs", certs, "--out", "-", "-")
		cmd.Stdin = strings.NewReader(text)
		output, _ := cmd.CombinedOutput()
		return string(output)
	}
	workers := []child{work(), work()}
	require.Equal(t, "ready", workers[0].says)
	require.Equal(t, "job hello", send("hello"))
	began := time.Now()
	_, id, found := strings.Cut(strings.TrimSpace(send("poison")), "(--max-deliveries). It is kept as the failed part ")
	require.True(t, found)
	t.Logf("a dead worker's part went to another after %v", time.Since(began).Round(time.Second))

	failed := func(args ...string) string {
		return string(must(exec.Command(binary, flags("sesame", append([]string{"pipestream", "failed"}, args...)...)...).Output()))
	}
	require.Regexp(t, `^{"id":"`+id+`".*"session":"job".*"size":6}\n$`, failed("list"))
	require.NoError(t, os.WriteFile(cure, nil, 0o600))
	require.Equal(t, "job poison", failed("resend", id))
	require.Empty(t, failed("list"))
	for _, c := range []child{work(), gateway} {
		require.NoError(t, c.Process.Signal(syscall.SIGTERM))
		require.NoError(t, c.Wait())
	}
}
