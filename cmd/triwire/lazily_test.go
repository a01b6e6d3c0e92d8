//go:build unix

package main

import (
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily/signaling"
)

const (
	shopNodes = `{"node":1,"type_tag":"i32","state":{"Payload":[1,0,0,0]}},{"node":2,"type_tag":"string","state":{"Payload":[34,92,10,38]}}`
	shop      = `{"Snapshot":{"epoch":7,"nodes":[` + shopNodes + `,{"node":3,"type_tag":"secret","state":"Opaque"}],` +
		`"edges":[{"dependent":2,"dependency":1},{"dependent":3,"dependency":1}],"roots":[1,3]}}`
	shopAsSeen = `{"Snapshot":{"epoch":7,"nodes":[` + shopNodes + `],"edges":[{"dependent":2,"dependency":1}],"roots":[1]}}` + "\n"
)

func serveShop(t *testing.T, listen string, flags ...string) (_ *process, url string) {
	file := filepath.Join(writeTree(t, map[string]string{"shop.json": "\ufeff" + shop + "\r\n"}), "shop.json")
	p := start(t, append([]string{"lazily", "serve", "--listen", listen, file}, flags...)...)
	scheme, _, _ := strings.Cut(listen, "://")
	return p, scheme + "://" + p.await("listening on ")
}

func shortPath(t *testing.T) string {
	dir := must(os.MkdirTemp("", "lazily")) //nolint:usetesting // a test's name would be too long for a socket
	t.Cleanup(func() { os.RemoveAll(dir) })
	return filepath.Join(dir, "s")
}

func TestServeWatchAndSet(t *testing.T) {
	certs := makeCerts(t)
	keys := []string{"--tls-cert", filepath.Join(certs, "server.pem"), "--tls-key", filepath.Join(certs, "server-key.pem")}
	for listen, flags := range map[string][]string{"unix://" + shortPath(t): nil, "tcp://:0": nil, "ws://:0": nil, "tls://:0": keys, "wss://:0": keys} {
		server, url := serveShop(t, listen, append([]string{"--read", "1,2", "--write", "all"}, flags...)...)
		ca := "--ca=" + filepath.Join(certs, "ca.pem")
		watch := start(t, "lazily", "watch", url, ca)
		watch.prints(shopAsSeen)
		triwire(t, "\x05\x00\n\xff", "lazily", "set", url, "1", ca).ok(t)
		triwire(t, "x", "lazily", "set", url, "2", ca).failed(t, "refused")
		server.await("not a cell")
		hidden := triwire(t, "x", "lazily", "set", url, "3", ca)
		require.Zero(t, hidden.status)
		require.Contains(t, hidden.stderr, "cannot be checked")
		triwire(t, "", "lazily", "set", url, "1", "--value", "-2", ca).ok(t)
		watch.prints(`{"Delta":{"base_epoch":7,"epoch":8,"ops":[{"CellSet":{"node":1,"payload":{"Inline":[5,0,10,255]}}}]}}
{"Delta":{"base_epoch":8,"epoch":9,"ops":[]}}
{"Delta":{"base_epoch":9,"epoch":10,"ops":[{"CellSet":{"node":1,"payload":{"Inline":[254,255,255,255]}}}]}}
`)
		require.Zero(t, server.stop(syscall.SIGTERM), listen)
		require.Zero(t, watch.stop(syscall.SIGINT))
	}
}

func TestWatchOutlivesAKilledServer(t *testing.T) {
	path := shortPath(t)
	server, url := serveShop(t, "unix://"+path)
	watch := start(t, "lazily", "watch", url)
	watch.prints(`{"Snapshot":{"epoch":7,"nodes":[],"edges":[],"roots":[]}}` + "\n")
	triwire(t, shop, "lazily", "serve", "--listen", url).failed(t, "in use")
	server.stop(syscall.SIGKILL)
	server, _ = serveShop(t, url, "--read", "1", "--read", "2")
	watch.prints(shopAsSeen)
	triwire(t, "", "lazily", "set", url, "1", "--value", "5").failed(t, "refused")
	require.Zero(t, server.stop(syscall.SIGINT))
	require.NoFileExists(t, path)
	triwire(t, "", "lazily", "watch", url).failed(t, "no such file")
}

func TestWatchOnce(t *testing.T) {
	_, url := serveShop(t, "ws://:0/graph", "--read", "1,2")
	triwire(t, "", "lazily", "watch", url).failed(t, "404")
	url += "/graph"
	require.Equal(t, shopAsSeen, triwire(t, "", "lazily", "watch", "-n", "1", url).ok(t))
	require.Equal(t, `digraph lazily {
  1 [label="1: i32\n1", shape=box];
  2 [label="2: string\n\"\\\\n&amp;", shape=ellipse];
  1 -> 2;
}
`, triwire(t, "", "lazily", "watch", "--dot", url).ok(t))
	triwire(t, "", "lazily", "watch", "--codec", "binary", url).failed(t, `codec: the peer has "json", and this end "binary" (--codec)`)
	triwire(t, "", "lazily", "watch", "--max-frame", "100", url).failed(t, "limit of 100 (--max-frame")
	triwire(t, "", "lazily", "set", url, "1", "--value", "1.5").failed(t, "no i32")
	triwire(t, `{"Delta":{"base_epoch":0,"epoch":1,"ops":[]}}`, "lazily", "serve", "--listen", "tcp://:0").failed(t, "not a Snapshot")
}

func TestSignal(t *testing.T) {
	p := start(t, "lazily", "signal", "--listen", ":0", "--allow", "1:2", "--allow", "2")
	url := "ws://" + p.address() + "/session/s"
	_, err := signaling.Join(t.Context(), url, 3, nil)
	require.ErrorContains(t, err, "permission_denied")
	two, one := must(signaling.Join(t.Context(), url, 2, nil)), must(signaling.Join(t.Context(), url, 1, nil))
	defer two.Close()
	defer one.Close()
	must(two.Recv(t.Context()))
	require.NoError(t, one.Send(t.Context(), signaling.Message{Type: signaling.Relay, To: 2, Payload: []byte("[1]")}))
	require.Equal(t, "[1]", string(must(two.Recv(t.Context())).Payload))
	require.Zero(t, p.stop(syscall.SIGTERM))
	for err = nil; err == nil; {
		_, err = two.Recv(t.Context())
	}
	require.ErrorIs(t, err, io.EOF, "the server has said goodbye")
}
