package pipestreamcmd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/procgroup"
	"github.com/triwire/triwire/pipestream"
)

// pipeWait is how long standard input and error may stay open once the shell has
// exited, as they do if it left a process in the background.
const pipeWait = time.Second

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

	var stderr procgroup.Tail
	cmd := exec.CommandContext(ctx, "sh", "-c", h.script)
	cmd.Env = environment(e)
	cmd.Stdin = e.Body
	cmd.Stderr = io.MultiWriter(&stderr, os.Stderr)
	cmd.WaitDelay = pipeWait
	procgroup.Isolate(cmd)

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
	if line := stderr.LastLine(); line != "" {
		return fmt.Errorf("the command failed: %w: %s", err, line)
	}
	return fmt.Errorf("the command failed: %w", err)
}
