//go:build unix

package main

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

func TestTailLatestStartsFromTheCurrentStates(t *testing.T) {
	input := filepath.Join(writeTree(t, map[string]string{"in.gs1": encoded(t, docLine+patchLine+finalLine)}), "in.gs1")
	server := start(t, "gs1", "serve", "--listen", ":0", "--tcp", ":0", input)
	web := server.address()
	tcp := server.address()

	const want = `{"sid":1,"seq":8,"kind":"doc","payload":"{n=2}"}` + "\n" + finalLine
	for _, url := range []string{"http://" + web + "/events", "ws://" + web + "/ws", "tcp://" + tcp} {
		require.Equal(t, want, triwire(t, "", "gs1", "tail", "--latest", "--until", "1", url).ok(t), url)
	}

	ofFile := start(t, "gs1", "tail", "--latest", input)
	ofFile.await("--latest needs a feed")
	require.Error(t, ofFile.cmd.Wait())
	require.Equal(t, cli.ExitUsage, ofFile.cmd.ProcessState.ExitCode())
}

func TestServeHasTheJavaScriptClient(t *testing.T) {
	addr := start(t, "gs1", "serve", "--listen", ":0").address()
	for path, want := range map[string]string{"/gs1.js": "export function follow", "/page.js": `from "./gs1.js"`} {
		resp, body := get(t, "http://"+addr+path)
		require.Equal(t, "text/javascript; charset=utf-8", resp.Header.Get("Content-Type"), path)
		require.Contains(t, body, want)
	}
}
