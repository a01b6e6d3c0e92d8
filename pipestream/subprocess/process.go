package subprocess

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/procgroup"
)

// pipeWait is how long the output of a command that has exited may stay open, as
// it does if that has left a process behind in another group.
const pipeWait = time.Second

// errGone says that a command has exited, or has closed a pipe as it does just before.
var errGone = errors.New("the command has closed its standard input or output")

// A process is one copy of the command. It has a goroutine that ends it, and one that reads its output.
type process struct {
	opts   *Options
	group  *procgroup.Group
	input  *input
	output *os.File
	stderr procgroup.Tail

	// ctx ends when the process is of no more use, and its cause says why.
	ctx  context.Context
	fail context.CancelCauseFunc
	// ended is closed once the process is gone, and err and consumed are set.
	ended    chan struct{}
	err      error
	consumed int64 // the most that it can have read of its input

	current atomic.Pointer[exchange] // is nil while no answer is due

	// These belong to the batch that has taken the process.
	answers int           // in its last batch
	hasRun  bool          // it has had a batch before the current one
	slowest time.Duration // the longest wait for an answer in its last batch
}

// startProcess starts cmd. The caller calls run, and the end of ctx then ends the process.
func startProcess(ctx context.Context, cmd *exec.Cmd, stderr io.Writer, opts *Options) (*process, error) {
	// The pipes of package exec would be closed at the exit, with answers still in them.
	theirInput, ourInput, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer theirInput.Close()
	ourOutput, theirOutput, err := os.Pipe()
	if err != nil {
		_ = ourInput.Close()
		return nil, err
	}
	defer theirOutput.Close()

	p := &process{opts: opts, input: &input{pipe: ourInput}, output: ourOutput, ended: make(chan struct{})}
	cmd.Stdin = theirInput
	cmd.Stdout = theirOutput
	cmd.Stderr = io.MultiWriter(&p.stderr, stderr)
	cmd.WaitDelay = pipeWait
	p.group, err = procgroup.Start(cmd)
	if err != nil {
		_ = ourInput.Close()
		_ = ourOutput.Close()
		return nil, err
	}

	p.ctx, p.fail = context.WithCancelCause(ctx)
	return p, nil
}

// run returns once the process has failed, or has been told to end, and is gone.
func (p *process) run() {
	defer close(p.ended)
	readErr := make(chan error, 1)
	go func() {
		err := p.readAnswers()
		p.fail(err)
		// A command that says more on its way out must not block, or die of a broken pipe.
		_, _ = io.Copy(io.Discard, p.output)
		readErr <- err
	}()

	select {
	case <-p.group.Exited():
		p.fail(errGone)
	case <-p.ctx.Done():
	}
	cause := p.stop(context.Cause(p.ctx))

	// Answers that were written before the end still count.
	cutOff := time.AfterFunc(pipeWait, func() { _ = p.output.Close() })
	lastErr := <-readErr
	cutOff.Stop()
	_ = p.output.Close()

	if cause == errClosed {
		p.err = cause
		return
	}
	if errors.Is(lastErr, errNonsense) {
		cause = lastErr
	}
	p.err = p.withStderr(cause)
	p.opts.Logger.Warn("subprocess: a process has failed, and is replaced when needed", "error", p.err)
}

// stop ends the process and its group. It returns cause, or the exit status if that says more.
func (p *process) stop(cause error) error {
	p.consumed = p.input.close()

	// One that has hung, or has lost its place in the protocol, would not act on the end of its input.
	if cause == errGone || cause == errClosed {
		select {
		case <-p.group.Exited():
			if cause == errGone {
				cause = fmt.Errorf("the command has exited (%s)", p.group.State())
			}
		case <-time.After(p.opts.StopTimeout):
		}
	}
	p.group.Stop(p.opts.StopTimeout)
	return cause
}

// readAnswers returns why the output can be read no further. It
// reads while the process is idle too, so that stray output never passes for the next answer.
func (p *process) readAnswers() error {
	r := bufio.NewReaderSize(p.output, maxLineLen)
	for {
		if _, err := r.Peek(1); err != nil {
			return errGone
		}
		p.input.wasRead.Store(true) // where the pipe cannot tell, an answer does
		x := p.current.Load()
		if x == nil {
			return nonsense("it wrote %s while no answer was due", excerpt(buffered(r)))
		}
		if err := x.readAnswer(r); err != nil {
			return err
		}
	}
}

// hasStarted reports whether the process has shown that it is past its loading.
func (p *process) hasStarted() bool {
	return p.input.hasBeenRead()
}

// endedUnstarted reports whether the process is gone, and is known to have read nothing.
func (p *process) endedUnstarted() bool {
	select {
	case <-p.ended:
		return p.consumed == 0 && p.answers == 0
	default:
		return false
	}
}

// withStderr adds the end of the process's standard error to err, on one line.
func (p *process) withStderr(err error) error {
	tail := strings.Join(strings.Fields(p.stderr.String()), " ")
	if tail == "" {
		return err
	}
	return fmt.Errorf("%w: %s", err, strings.ToValidUTF8(tail, "?"))
}
