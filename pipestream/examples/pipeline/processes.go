package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
)

// This file stands in for a deployment: certificates, addresses and a supervisor.

// These variables tell a child process what it is, and where its certificates are.
const (
	envRole  = "PIPELINE_ROLE"
	envCerts = "PIPELINE_CERTS"
)

const (
	roleChunker = "chunker"
	roleParser  = "parser"
)

// A supervisor starts the processors, and cleans up after them.
type supervisor struct {
	cleanUps []func()
}

// startAll starts the chunker and then the parser, whose address it returns.
// The caller calls stop, even after an error.
func (s *supervisor) startAll(folder string) (string, error) {
	if err := s.makeCertificates(); err != nil {
		return "", err
	}
	chunkerAddr, err := s.start(roleChunker, folder)
	if err != nil {
		return "", err
	}
	return s.start(roleParser, chunkerAddr)
}

// makeCertificates writes certificates to a temporary folder, for this process and its children.
func (s *supervisor) makeCertificates() error {
	dir, err := os.MkdirTemp("", "pipeline-")
	if err != nil {
		return err
	}
	s.cleanUps = append(s.cleanUps, func() { _ = os.RemoveAll(dir) })

	files, err := certs.Generate(nil, time.Hour)
	if err != nil {
		return err
	}
	if err := files.Write(dir, false); err != nil {
		return err
	}
	return os.Setenv(envCerts, dir)
}

// start runs this program in a role, tells it where its output goes, and returns the address that it serves on.
func (s *supervisor) start(role, output string) (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	cmd := exec.Command(self, output)
	cmd.Env = append(os.Environ(), envRole+"="+role)
	cmd.Stderr = os.Stderr
	stdin, err := cmd.StdinPipe()
	if err != nil {
		return "", err
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return "", err
	}

	if err := cmd.Start(); err != nil {
		return "", err
	}
	s.cleanUps = append(s.cleanUps, func() {
		_ = stdin.Close() // the child stops when its input ends
		_ = cmd.Wait()
	})

	line, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		return "", fmt.Errorf("the %s did not start", role)
	}
	addr := strings.TrimSpace(line)
	fmt.Fprintf(os.Stderr, "%s: process %d, at %s\n", role, cmd.Process.Pid, addr)
	return addr, nil
}

// stop undoes all that was started, last first.
func (s *supervisor) stop() {
	for _, cleanUp := range slices.Backward(s.cleanUps) {
		cleanUp()
	}
}

// serve prints its address, and runs until standard input ends, which it does when the sender exits.
func serve(ctx context.Context, handler pipestream.Handler) error {
	tlsConf, err := certs.Load(os.Getenv(envCerts), certs.Server)
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println(socket.LocalAddr())

	server := &pipestream.Server{TLSConfig: tlsConf, Handler: handler}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin)
		_ = server.Close()
	}()
	return server.Serve(ctx, socket)
}

func dial(ctx context.Context, addr string) (*pipestream.Conn, error) {
	tlsConf, err := certs.Load(os.Getenv(envCerts), certs.Client)
	if err != nil {
		return nil, err
	}
	return pipestream.Dial(ctx, "pipestream://"+addr+"/example", tlsConf, nil)
}
