package subprocess

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/guard"
)

// These bound the wait before each start, while the command keeps failing without an answer.
const (
	minRestartWait = 50 * time.Millisecond
	maxRestartWait = time.Second
)

// hopelessStarts is how many processes in a row have to end without reading, before
// parts fail at once between starts. A long queue would otherwise take a start for each batch.
const hopelessStarts = 3

var errClosed = errors.New("subprocess: the Handler is closed")

// A supervisor starts the processes of one command, and keeps those that are idle. It needs no
// limit of its own: a batch takes one process at a time, and gives it back only once it is idle or has ended.
type supervisor struct {
	template *exec.Cmd
	stderr   *sharedWriter
	opts     Options
	closed   context.Context
	cancel   context.CancelCauseFunc
	running  sync.WaitGroup // counts the processes, and is added to under mu

	restarting fifo.Mutex // guards backoff, and is held across its wait
	backoff    backoff.Backoff

	mu       sync.Mutex // guards the fields below
	idle     []*process // the one that was used last comes last
	failures int        // the processes that have failed since the last answer
	// unstarted counts the latest processes that have ended without reading. The last did so at startFailed, with startErr.
	unstarted   int
	startFailed time.Time
	startErr    error
}

func newSupervisor(cmd *exec.Cmd, opts Options) *supervisor {
	s := &supervisor{
		template:   copyCommand(cmd),
		stderr:     &sharedWriter{dst: io.Discard},
		opts:       opts,
		restarting: fifo.NewMutex(),
		backoff:    backoff.Backoff{Min: minRestartWait, Max: maxRestartWait},
	}
	if cmd.Stderr != nil {
		s.stderr.dst = guard.Writer("exec.Cmd.Stderr", cmd.Stderr)
	}
	s.closed, s.cancel = context.WithCancelCause(context.Background())
	return s
}

func copyCommand(cmd *exec.Cmd) *exec.Cmd {
	return &exec.Cmd{
		Path:        cmd.Path,
		Args:        slices.Clone(cmd.Args),
		Env:         slices.Clone(cmd.Env),
		Dir:         cmd.Dir,
		ExtraFiles:  slices.Clone(cmd.ExtraFiles),
		SysProcAttr: cmd.SysProcAttr,
		Err:         cmd.Err,
	}
}

// take returns an idle process, or else a new one.
func (s *supervisor) take(ctx context.Context) (*process, error) {
	for p := s.popIdle(); p != nil; p = s.popIdle() {
		if p.ctx.Err() == nil {
			return p, nil
		}
		<-p.ended // its replacement must not share the machine with it
	}

	if err := s.recentStartError(); err != nil {
		return nil, err
	}
	if err := s.awaitRestart(ctx); err != nil {
		return nil, err
	}
	return s.start()
}

// popIdle prefers a process that is sound to one that is ending. It returns nil if there is neither.
func (s *supervisor) popIdle() *process {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.idle) == 0 {
		return nil
	}
	i := len(s.idle) - 1
	for i > 0 && s.idle[i].ctx.Err() != nil {
		i--
	}
	p := s.idle[i]
	s.idle = slices.Delete(s.idle, i, i+1)
	return p
}

// recentStartError returns why the command cannot start, unless it is time to try again.
func (s *supervisor) recentStartError() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unstarted >= hopelessStarts && time.Since(s.startFailed) < maxRestartWait {
		return s.startErr
	}
	return nil
}

// awaitRestart waits if the command keeps failing. One failure alone may be the fault of a part.
func (s *supervisor) awaitRestart(ctx context.Context) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stop := context.AfterFunc(s.closed, func() { cancel(errClosed) })
	defer stop()

	if err := s.restarting.Lock(ctx); err != nil {
		return err
	}
	defer s.restarting.Unlock()
	if !s.needsRestartWait() {
		s.backoff.Reset()
		return nil
	}
	return s.backoff.Wait(ctx)
}

// needsRestartWait reports whether the command keeps failing, and recentStartError does not space its starts.
func (s *supervisor) needsRestartWait() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.failures > 1 && s.unstarted < hopelessStarts
}

func (s *supervisor) start() (*process, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed.Err() != nil {
		return nil, errClosed
	}

	p, err := startProcess(s.closed, copyCommand(s.template), s.stderr, &s.opts)
	if err != nil {
		// This costs next to nothing, so the next part need not wait to hear the same.
		return nil, fmt.Errorf("starting the command: %w", err)
	}
	s.running.Go(p.run)
	return p, nil
}

// giveBack takes a process that has had a batch.
func (s *supervisor) giveBack(p *process) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if p.answers > 0 {
		s.failures = 0
	}
	if p.ctx.Err() != nil {
		s.failures++
	}

	if p.endedUnstarted() {
		s.unstarted++
		s.startFailed = time.Now()
		s.startErr = p.err
	} else {
		s.unstarted = 0
	}
	s.idle = append(s.idle, p)
}

func (s *supervisor) close() {
	s.mu.Lock()
	s.cancel(errClosed)
	s.mu.Unlock()
	s.running.Wait()
}

// A sharedWriter lets many processes write to one writer. It never fails, so neither do they.
type sharedWriter struct {
	mu  sync.Mutex
	dst io.Writer
}

func (w *sharedWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	_, _ = w.dst.Write(p)
	return len(p), nil
}
