package subprocess

import (
	"context"
	"errors"
	"os/exec"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/clock"
	"github.com/triwire/triwire/pipestream/stage"
)

// A Handler gives entities to copies of one command, in batches as [stage.Batch] makes them.
// A payload is verified before the command sees it. A Handler is safe for concurrent use.
type Handler struct {
	batches   pipestream.Handler
	processes *supervisor
}

// New returns a Handler that starts copies of cmd as it needs them, and that the caller closes.
//
// cmd itself is never started. Each copy has its Path, Args, Env, Dir, ExtraFiles and SysProcAttr,
// and writes to its Stderr if that is set. Each runs in a process group of its own, which is
// killed if this process dies.
func New(cmd *exec.Cmd, opts *Options) *Handler {
	o := opts.withDefaults()
	h := &Handler{processes: newSupervisor(cmd, o)}
	h.batches = stage.Batch(h.serveBatch, &stage.BatchOptions{
		Size:    o.BatchSize,
		Bytes:   o.BatchBytes,
		Wait:    o.BatchWait,
		Workers: o.MaxProcesses,
	})
	return h
}

// Close fails the parts that have no answer yet, and returns once every process has ended. It closes
// the input of each, and if that is not enough sends its group SIGTERM, and then SIGKILL.
// Shut down the server first, to let the parts finish. Close may be called more
// than once, and always returns nil.
func (h *Handler) Close() error {
	h.processes.close()
	return nil
}

// A call is what ServeEntity shares with the batch that has its part.
type call struct {
	timeout time.Duration           // is 0 if the part has none
	holder  atomic.Pointer[process] // is nil until the part has gone to a process
}

type callKey struct{}

func callOf(item *stage.Item) *call {
	return item.Context().Value(callKey{}).(*call)
}

// A part gives up a twentieth of its timeout early, but no more than maxLead. After
// the deadline itself nobody listens to a Handler, and so to the reason why it is late.
const (
	leadDivisor = 20
	maxLead     = 100 * time.Millisecond
)

var errLate = errors.New("the command has not answered within the timeout")

// ServeEntity implements [pipestream.Handler].
func (h *Handler) ServeEntity(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	c := &call{}
	ctx = context.WithValue(ctx, callKey{}, c)
	if deadline, ok := ctx.Deadline(); ok {
		c.timeout = time.Until(deadline)
		lead := min(c.timeout/leadDivisor, maxLead)
		var cancel context.CancelFunc
		if clock.From(ctx) != nil {
			ctx, cancel = clock.WithTimeout(ctx, c.timeout-lead, errLate)
		} else {
			// The deadline is the caller's own, and does not move.
			ctx, cancel = context.WithDeadlineCause(ctx, deadline.Add(-lead), errLate)
		}
		defer cancel()
	}

	err := h.batches.ServeEntity(ctx, w, e)
	if errors.Is(err, errLate) {
		return &pipestream.Error{Code: pipestream.CodeTimedOut, Reason: c.whyLate().Error(), Err: context.DeadlineExceeded}
	}
	return err
}

func (c *call) whyLate() error {
	p := c.holder.Load()
	if p == nil {
		return errors.New("no copy of the command was free within the timeout")
	}
	if !p.hasStarted() {
		return p.withStderr(errors.New("the command is still starting, and the timeout is over"))
	}
	return p.withStderr(errLate)
}

// serveBatch returns only once its process is free again, even if every part has been cancelled.
func (h *Handler) serveBatch(ctx context.Context, items []*stage.Item) error {
	for len(items) > 0 {
		resume := pauseClocks(items)
		p, err := h.processes.take(ctx)
		if err != nil {
			resume()
			return err
		}
		items = p.serve(items, resume)
		resume()
		h.processes.giveBack(p)
	}
	return nil
}

// pauseClocks stops the timeouts of items until resume is first called.
func pauseClocks(items []*stage.Item) (resume func()) {
	resumes := make([]func(), len(items))
	for i, item := range items {
		resumes[i] = clock.Pause(item.Context())
	}
	return sync.OnceFunc(func() {
		for _, resume := range resumes {
			resume()
		}
	})
}
