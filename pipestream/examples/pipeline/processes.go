package main

import (
	"bufio"
	"context"
	"errors"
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
const (
	envRole  = "PIPELINE_ROLE"
	envCerts = "PIPELINE_CERTS"
)

// startProcessors starts the chunker and then the parser, whose address it returns.
func startProcessors(folder string) (addr string, stop func(), err error) {
	var undo []func()
	stopAll := func() {
		for _, f := range slices.Backward(undo) {
			f()
		}
	}
	defer func() {
		if err != nil {
			stopAll()
		}
	}()
	dir, err := os.MkdirTemp("", "pipeline-")
	if err != nil {
		return "", nil, err
	}
	undo = append(undo, func() { _ = os.RemoveAll(dir) })
	files, err := certs.Generate(nil, time.Hour)
	if err == nil {
		err = errors.Join(files.Write(dir, false), os.Setenv(envCerts, dir))
	}
	addr = folder // each is told where its output goes
	for _, role := range []string{"chunker", "parser"} {
		if err != nil {
			break
		}
		if addr, stop, err = start(role, addr); stop != nil {
			undo = append(undo, stop)
		}
	}
	return addr, stopAll, err
}

func start(role, output string) (addr string, stop func(), _ error) {
	self, err := os.Executable()
	if err != nil {
		return "", nil, err
	}
	cmd := exec.Command(self, output)
	cmd.Env, cmd.Stderr = append(os.Environ(), envRole+"="+role), os.Stderr
	stdin, inErr := cmd.StdinPipe()
	stdout, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		return "", nil, err
	}
	stop = func() { _, _ = stdin.Close(), cmd.Wait() }
	if addr, err = bufio.NewReader(stdout).ReadString('\n'); err != nil {
		return "", stop, fmt.Errorf("the %s did not start", role)
	}
	fmt.Fprintf(os.Stderr, "%s: process %d, at %s", role, cmd.Process.Pid, addr)
	return strings.TrimSpace(addr), stop, nil
}

// serve prints its address, and runs until standard input ends, as it does with the sender.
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
