package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"time"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipestreamtest"
	"github.com/triwire/triwire/pipestream/subprocess"
)

// work is a worker. It prints its URI, and serves a model until its standard input ends.
func work(command []string) {
	model := subprocess.New(exec.Command(command[0], command[1:]...), &subprocess.Options{BatchSize: 16})
	defer model.Close()
	server := pipestreamtest.NewServer(model, nil)
	defer server.Close()

	fmt.Println(server.URI)
	_, _ = io.Copy(io.Discard, os.Stdin)
}

// A fleet stands in for what runs the workers of a deployment, such as systemd or Kubernetes.
type fleet struct {
	uris      []string
	processes []*exec.Cmd
	inputs    []io.Closer
}

// startWorkers starts three. The caller calls stop, even after an error.
func startWorkers(model []string) (*fleet, error) {
	f := &fleet{}
	for range 3 {
		if err := f.start(model); err != nil {
			return f, fmt.Errorf("starting a worker: %w", err)
		}
	}
	return f, nil
}

func (f *fleet) start(model []string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(self, append([]string{"-worker", "--"}, model...)...)
	cmd.Stderr = os.Stderr
	input, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	f.processes = append(f.processes, cmd)
	f.inputs = append(f.inputs, input)

	var uri string
	_, err = fmt.Fscanln(output, &uri)
	f.uris = append(f.uris, uri)
	return err
}

// killOne kills the first worker that has finished some parts and holds others.
func (f *fleet) killOne(ctx context.Context, pool *pipestream.Pool) {
	for ctx.Err() == nil {
		for i, m := range pool.Members() {
			if m.Complete > 0 && m.InFlight > 0 {
				_ = f.processes[i].Process.Kill()
				log.Printf("killed the worker at %s, which had %d parts", m.URI, m.InFlight)
				return
			}
		}
		time.Sleep(time.Millisecond)
	}
}

func (f *fleet) stop() {
	for i, cmd := range f.processes {
		_ = f.inputs[i].Close()
		_ = cmd.Wait() // one may have been killed
	}
}
