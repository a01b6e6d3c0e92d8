package pipestreamcmd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"time"

	"github.com/triwire/triwire/pipestream"
)

const (
	// pipeWait is how long standard input and error may stay open once the shell has
	// exited, as they do if it left a process in the background.
	pipeWait = time.Second

	// stderrTailLen is how many bytes of a command's standard error are kept.
	stderrTailLen = 300
)

// A shellHandler runs a shell command for each entity. Nothing of the entity gets
// into the command's text: the payload is on standard input, and the header in
// the environment.
type shellHandler struct {
	script string

	// running is read-locked by each command. It is no WaitGroup, since a handler may
	// still start while wait is being called.
	running sync.RWMutex
}

// wait returns once no command is running.
func (h *shellHandler) wait() {
	h.running.Lock()
	defer h.running.Unlock()
}

func (h *shellHandler) ServeEntity(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	h.running.RLock()
	defer h.running.RUnlock()

	ctx, kill := context.WithCancel(ctx)
	defer kill()

	var stderr tailWriter
	cmd := exec.CommandContext(ctx, "sh", "-c", h.script)
	cmd.Env = environment(e)
	cmd.Stdin = e.Body
	cmd.Stderr = io.MultiWriter(&stderr, os.Stderr)
	cmd.WaitDelay = pipeWait
	killWholeGroup(cmd)

	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting the command: %w", err)
	}

	// A process that has left the group survives the kill, and would keep the pipe open.
	context.AfterFunc(ctx, func() {
		_ = stdout.Close()
	})
	if err := copyResult(w, stdout); err != nil {
		kill()
		_ = cmd.Wait() // It would only report the kill.
		return err
	}

	// ErrWaitDelay is about standard input and error alone: the result is whole by now.
	err = cmd.Wait()
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	}
	if line := stderr.lastLine(); line != "" {
		return fmt.Errorf("the command failed: %w: %s", err, line)
	}
	return fmt.Errorf("the command failed: %w", err)
}

// A tailWriter keeps the end of a command's standard error, to explain its failure.
type tailWriter struct {
	tail []byte
}

func (w *tailWriter) Write(p []byte) (int, error) {
	w.tail = append(w.tail, lastBytes(p, stderrTailLen)...)
	w.tail = lastBytes(w.tail, stderrTailLen)
	return len(p), nil
}

// lastLine returns the last line that is not blank, or "" if there is none.
func (w *tailWriter) lastLine() string {
	text := bytes.TrimSpace(w.tail)
	start := bytes.LastIndexByte(text, '\n') + 1
	return string(text[start:])
}

func lastBytes(p []byte, n int) []byte {
	return p[max(0, len(p)-n):]
}
