//go:build unix

package main

import (
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

const (
	docLine   = `{"sid":1,"seq":7,"kind":"doc","payload":"{n=1}"}` + "\n"
	patchLine = `{"sid":1,"seq":8,"kind":"patch","payload":"@patch\n~ n +1\n@end"}` + "\n"
	finalLine = `{"sid":1,"seq":9,"kind":"row","payload":"x","final":true}` + "\n"
)

func encoded(t *testing.T, lines string) string { return triwire(t, lines, "gs1", "encode").ok(t) }

func (p *process) publish(lines string) { must(io.WriteString(p.stdin, encoded(p.t, lines))) }

func get(t *testing.T, url string) (*http.Response, string) {
	resp := must(http.DefaultClient.Do(must(http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil))))
	defer resp.Body.Close()
	return resp, string(must(io.ReadAll(resp.Body)))
}

func TestServeAndTailChangeNothing(t *testing.T) {
	dir := makeCerts(t)
	for schemes, flags := range map[[3]string][]string{
		{"http", "ws", "tcp"}:   nil,
		{"https", "wss", "tls"}: {"--tls-cert", filepath.Join(dir, "server.pem"), "--tls-key", filepath.Join(dir, "server-key.pem")},
	} {
		server := start(t, append([]string{"gs1", "serve", "--listen", ":0", "--tcp", ":0"}, flags...)...)
		web, tcp := server.address(), server.address()
		server.publish(frameLines)
		var tails []*process
		for i, rest := range []string{web + "/events", web + "/ws", tcp} {
			tail := start(t, "gs1", "tail", "--ca", filepath.Join(dir, "ca.pem"), schemes[i]+"://"+rest)
			tail.prints(frameLines)
			tails = append(tails, tail)
		}
		server.publish(`{"sid":9007199254740991,"seq":0,"kind":"ping"}` + "\n" + frameLines)
		require.NoError(t, server.stdin.Close())
		for _, tail := range tails {
			tail.prints(frameLines)
		}
		require.Zero(t, server.stop(syscall.SIGTERM))
		for _, tail := range tails {
			require.Zero(t, tail.stop(syscall.SIGINT))
		}
	}
}

func TestTailAcrossRestarts(t *testing.T) {
	log := t.TempDir()
	server := start(t, "gs1", "serve", "--listen", ":0", "--log", log)
	addr := server.address()
	tail := start(t, "gs1", "tail", "--until", "1", "http://"+addr+"/events")
	server.publish(docLine)
	tail.prints(docLine)

	server.stop(syscall.SIGKILL)
	server = start(t, "gs1", "serve", "--listen", addr, "--log", log)
	server.publish(patchLine)
	tail.prints(patchLine)

	// Without the log, this is another run.
	server.stop(syscall.SIGKILL)
	input := filepath.Join(writeTree(t, map[string]string{"in.gs1": encoded(t, docLine+patchLine+finalLine)}), "in.gs1")
	start(t, "gs1", "serve", "--listen", addr, input)
	tail.await("frames may be missing")
	tail.prints(`{"sid":1,"seq":8,"kind":"doc","payload":"{n=2}"}` + "\n" + finalLine)
	require.Error(t, tail.cmd.Wait())
	require.Equal(t, cli.ExitPartial, tail.cmd.ProcessState.ExitCode())

	resp, body := get(t, "http://"+addr+"/state?sid=1")
	require.Equal(t, []string{"text/plain; charset=utf-8", "{n=2}"}, []string{resp.Header.Get("Content-Type"), body})
	for path, status := range map[string]int{"/": 200, "/state?sid=2": 404, "/state": 400, "/other": 404} {
		resp, _ := get(t, "http://"+addr+path)
		require.Equal(t, status, resp.StatusCode, path)
	}
	triwire(t, "", "gs1", "tail", "http://"+addr).failed(t, "SSE at /events")
}

func TestServeWithBadInput(t *testing.T) {
	triwire(t, "", "gs1", "serve", "--listen", ":0", filepath.Join(t.TempDir(), "missing")).failed(t, "no such file")
	notFrames := filepath.Join(writeTree(t, map[string]string{"in": docLine}), "in")
	triwire(t, "", "gs1", "serve", "--listen", ":0", notFrames).failed(t, "frame at byte 0")

	// The server is up before a named pipe has a writer, and outlives one that dies inside a frame.
	pipe := filepath.Join(t.TempDir(), "pipe")
	require.NoError(t, syscall.Mkfifo(pipe, 0o600))
	server := start(t, "gs1", "serve", "--listen", ":0", pipe)
	addr := server.address()
	corrupt := strings.Replace(encoded(t, `{"sid":2,"seq":0,"kind":"doc","payload":"{}","crc":"a3a6bf43"}`), "{}\n", "[]\n", 1)
	require.NoError(t, os.WriteFile(pipe, []byte(encoded(t, docLine)+corrupt+encoded(t, finalLine)+"@frame{v=1"), 0))
	server.await("the frame is left out")
	server.await("the stream ends inside the header")
	require.Equal(t, docLine+finalLine, triwire(t, "", "gs1", "tail", "--until", "1", "ws://"+addr+"/ws").ok(t))
	require.Equal(t, cli.ExitFailure, server.stop(syscall.SIGINT))
	triwire(t, "", "gs1", "tail", "tcp://"+addr).failed(t, "refused")
}

func TestTailAFile(t *testing.T) {
	wire := encoded(t, docLine+patchLine+finalLine)
	path := filepath.Join(writeTree(t, map[string]string{"log": wire[:60]}), "log")
	tail := start(t, "gs1", "tail", "--until", "1", path)
	tail.prints(docLine)
	file := must(os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0))
	defer file.Close()
	must(file.WriteString(wire[60:]))
	tail.prints(patchLine + finalLine)
	require.NoError(t, tail.cmd.Wait())

	require.Equal(t, docLine, triwire(t, wire[:60], "gs1", "tail", "-").failed(t, "the stream ends inside"))
	triwire(t, "", "gs1", "tail", path+".missing").failed(t, "no such file")
}
