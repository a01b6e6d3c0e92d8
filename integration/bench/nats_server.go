package main

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// startNATS runs one server on loopback, on a port of the server's choice, and returns its URL.
func startNATS(r *run) (string, error) {
	dir := r.tempDir()
	server := exec.Command("nats-server",
		"--addr", "127.0.0.1",
		"--port", "-1",
		"--jetstream",
		"--store_dir", dir,
		"--ports_file_dir", dir,
	)
	if err := server.Start(); err != nil {
		return "", err
	}
	r.cleanup(func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	})

	portsFile := filepath.Join(dir, fmt.Sprintf("nats-server_%d.ports", server.Process.Pid))
	deadline := time.Now().Add(time.Minute)
	for {
		if url, ok := readServerURL(portsFile); ok {
			return url, nil
		}
		expect(time.Now().Before(deadline), "nats-server to start")
		time.Sleep(10 * time.Millisecond)
	}
}

// readServerURL returns the URL in a server's ports file. It reports false until the file is whole.
func readServerURL(path string) (string, bool) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", false
	}
	var ports struct{ NATS []string }
	if err := json.Unmarshal(text, &ports); err != nil || len(ports.NATS) == 0 {
		return "", false
	}
	return ports.NATS[0], true
}

// connectNATS opens a connection that lasts until the end of the run.
func connectNATS(r *run, url string) jetstream.JetStream {
	conn := must(nats.Connect(url))
	r.cleanup(conn.Close)
	return must(jetstream.New(conn))
}
