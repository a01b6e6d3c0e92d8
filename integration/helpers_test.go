package integration

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// tool finds a program by the variable of its name in upper case, or on the PATH.
func tool(t testing.TB, name string) string {
	path, err := exec.LookPath(cmp.Or(os.Getenv(strings.ToUpper(name)), name))
	require.NoError(t, err, "make integration installs it")
	return path
}

// daemon starts cmd, and returns the means to stop it before the test ends.
func daemon(t *testing.T, cmd *exec.Cmd) (stop func()) {
	require.NoError(t, cmd.Start())
	stop = sync.OnceFunc(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
	t.Cleanup(stop)
	return stop
}

func buildTriwire(t *testing.T) string {
	binary := filepath.Join(t.TempDir(), "triwire")
	build := exec.CommandContext(t.Context(), "go", "build", "-o", binary, "./cmd/triwire")
	build.Dir = ".."
	output, err := build.CombinedOutput()
	require.NoError(t, err, string(output))
	return binary
}

// triwireServer builds and starts the command, and returns its address and standard input.
func triwireServer(t *testing.T, args ...string) (addr string, stdin io.WriteCloser) {
	return server(t, exec.Command(buildTriwire(t), args...))
}

// server starts a program whose first line of output says where it listens.
func server(t *testing.T, cmd *exec.Cmd) (addr string, stdin io.WriteCloser) {
	cmd.Stderr, stdin = t.Output(), must(cmd.StdinPipe())
	stdout := bufio.NewReader(must(cmd.StdoutPipe()))
	daemon(t, cmd)
	return strings.TrimSpace(strings.TrimPrefix(must(stdout.ReadString('\n')), "listening on ")), stdin
}

// freePorts is for programs that cannot be given port 0.
func freePorts(n int) (ports []string) {
	for range n {
		ln := must(net.Listen("tcp", "127.0.0.1:0"))
		defer ln.Close()
		ports = append(ports, strings.TrimPrefix(ln.Addr().String(), "127.0.0.1:"))
	}
	return ports
}

// An nginx is a reverse proxy with every default left alone, except where it keeps its files.
type nginx struct {
	t         *testing.T
	addr, dir string
	stop      func()
}

const nginxConfig = `
daemon off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
	server {
		listen %[1]s;
		location /feed/ { proxy_pass http://%[2]s/; }
		location = /feed/ws {
			proxy_pass http://%[2]s/ws;
			proxy_http_version 1.1;
			proxy_set_header Upgrade $http_upgrade;
			proxy_set_header Connection upgrade;
			proxy_set_header Host $http_host;
		}
	}
}
`

func startNginx(t *testing.T, upstream string) *nginx {
	n := &nginx{t: t, addr: "127.0.0.1:" + freePorts(1)[0], dir: t.TempDir()}
	require.NoError(t, os.WriteFile(filepath.Join(n.dir, "nginx.conf"), fmt.Appendf(nil, nginxConfig, n.addr, upstream), 0o666))
	n.start()
	return n
}

func (n *nginx) start() {
	cmd := exec.Command(tool(n.t, "nginx"), "-p", n.dir, "-c", "nginx.conf", "-e", "stderr")
	cmd.Stderr = n.t.Output()
	n.stop = daemon(n.t, cmd)
	awaitPort(n.t, n.addr)
}

func awaitPort(t testing.TB, addr string) {
	require.Eventually(t, func() bool {
		socket, err := net.Dial("tcp", addr)
		return err == nil && socket.Close() == nil
	}, time.Minute, 10*time.Millisecond)
}

func within(t testing.TB, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}
