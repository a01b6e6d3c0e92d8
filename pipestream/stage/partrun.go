package stage

import (
	"context"
	"crypto/sha256"
	"errors"
	"strconv"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/clock"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/retry"
	"github.com/triwire/triwire/pipestream/internal/slot"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

const (
	// maxOverstaying is how many calls beyond ParseOptions.Parallel may ignore their timeout before no further part is begun.
	maxOverstaying = 16
	// retryShare is the most of the time left to an entity, as a divisor, that is spent waiting to retry one of its parts.
	retryShare = 10
)

// A partRun takes one part of a [parsing] through its attempts, as a connection does a leaf.
type partRun struct {
	parsing *parsing
	part    *entity // has no Body
	index   int64
	isTree  bool // the part is the tree itself, whose stages are due

	payload  *spool.Buffer // is nil for the tree, and if the part could not be read
	checksum [sha256.Size]byte

	// These are final once done is closed.
	done      chan struct{}
	result    *result
	err       error
	cancelled bool // the part was stopped, and so err is not its own fault
}

// partStep is what a bookmark calls a part.
func partStep(index int64) string { return "part " + strconv.FormatInt(index, 10) }

func (r *partRun) name() string {
	if r.isTree {
		return entityName(r.part)
	}
	return partName(r.part.Header, r.parsing.input, r.index+1)
}

func (r *partRun) isDone() bool {
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

func (r *partRun) errIfDone() error {
	if r.isDone() {
		return r.err
	}
	return nil
}

func (r *partRun) close() {
	if r.payload != nil {
		r.payload.Close()
	}
	if r.result != nil {
		r.result.close()
	}
}

// run sets the part's result or error. One that could not be read has its error already.
func (r *partRun) run(ctx context.Context) {
	if r.err == nil {
		r.err = r.attemptWithRetries(ctx)
	}
	if r.payload != nil {
		r.payload.Close()
	}
	r.cancelled = ctx.Err() != nil
}

func (r *partRun) attemptWithRetries(ctx context.Context) error {
	e := *r.part
	for retries := 0; ; retries++ {
		timedOut, err := r.attemptThroughYields(ctx, e)
		if err == nil || isPause(err) || errors.Is(err, family.ErrRetried) {
			return err
		}

		plan, inherited := r.retryPlan(timedOut)
		used := retries
		if inherited {
			used = e.Retries // The entity's own retries count too.
		}
		if !plan.Allows(ctx, used, err) {
			if inherited && retries > 0 {
				return retriedError{err}
			}
			return err
		}
		if inherited && !hasTimeFor(ctx, plan.Wait(used)) {
			return err // The entity is retried, with a timeout that starts afresh.
		}

		if err := plan.Pause(ctx, r.name(), used, err); err != nil {
			return err
		}
		e.Retries++
		e.Resumed = nil
	}
}

// retryPlan returns the retries for a failure, and reports whether they are those of the entity's own policy.
func (r *partRun) retryPlan(timedOut bool) (_ retry.Plan, inherited bool) {
	opts := &r.parsing.opts
	switch {
	case timedOut:
		return planOf(opts.Policy, opts.Policy.OnTimeout), false
	case opts.hasOwnAction():
		return planOf(opts.Policy, opts.Policy.OnFailure), false
	case r.parsing.treeNode.Job == nil:
		return retry.Plan{}, false // Only a connection can be told that the retries are used up.
	}
	for e := r.parsing.input; e != nil; e = e.Parent {
		if e.Policy != nil {
			return planOf(e.Policy, e.Policy.OnFailure), true
		}
	}
	return retry.Plan{}, false
}

func planOf(p *pipestream.Policy, action pipestream.Action) retry.Plan {
	if action != pipestream.Retry {
		return retry.Plan{}
	}
	return retry.Plan{
		Retries:  retry.Setting(p.Retries, retry.DefaultRetries),
		Delay:    retry.Setting(p.RetryDelay, retry.DefaultDelay),
		MaxDelay: p.MaxRetryDelay,
	}
}

// hasTimeFor reports whether a wait leaves most of the time that ctx has.
func hasTimeFor(ctx context.Context, wait time.Duration) bool {
	deadline, ok := ctx.Deadline()
	return !ok || wait <= time.Until(deadline)/retryShare
}

// timeout returns how long each attempt may take, or 0.
func (r *partRun) timeout() time.Duration {
	p := r.parsing.opts.Policy
	if p == nil {
		return 0
	}
	if p.OnTimeout == pipestream.Fail {
		return max(p.Timeout, 0)
	}
	return retry.Setting(p.Timeout, retry.DefaultTimeout)
}

// attemptThroughYields makes one attempt, whose timeout goes on through its yields.
func (r *partRun) attemptThroughYields(partCtx context.Context, e entity) (timedOut bool, _ error) {
	ctx := partCtx
	if timeout := r.timeout(); timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = clock.WithTimeout(partCtx, timeout, context.DeadlineExceeded)
		defer cancel()
	}

	for {
		err := r.call(ctx, partCtx, e)
		if err == nil {
			return false, nil
		}
		if ctx.Err() == nil {
			e.Resumed, err = awaitYield(ctx, err)
		}
		// A handler that fails once its time is up has timed out, whatever its error says.
		if ctx.Err() != nil && partCtx.Err() == nil {
			return true, r.timeoutError(partCtx)
		}
		if err != nil {
			return false, err
		}
	}
}

// timeoutError returns the failure of an attempt that has timed out, once the part has the slot that it may have been denied.
func (r *partRun) timeoutError(ctx context.Context) error {
	if err := slot.Idle(ctx, func() {}); err != nil {
		return err
	}
	return errorf(pipestream.CodeTimedOut, "the attempt ran past the timeout of %v (ParseOptions.Policy)", r.timeout())
}

// A partCall is one call of the next stage, with its own node and result.
type partCall struct {
	node   *node
	result *result
	err    error
}

// call runs the next stage once. After a success, the part has its result and has passed.
func (r *partRun) call(ctx, partCtx context.Context, e entity) error {
	s := r.parsing
	if n := int(s.overstaying.Load()); n-maxOverstaying >= s.opts.Parallel {
		return errorf(pipestream.CodeTimedOut, "it was not begun, since %d calls of the handler have timed out and not returned", n)
	}
	c := &partCall{result: newResult(s.treeNode.Pool)}
	if r.isTree {
		c.node = s.treeNode.Attempt()
	} else {
		c.node = s.treeNode.Child(uint32(r.index))
	}

	if r.timeout() == 0 {
		r.serve(ctx, c, &e)
	} else if returned := r.supervise(ctx, partCtx, c, &e); !returned {
		return context.Cause(ctx)
	}
	if c.err != nil {
		return c.err
	}
	r.result = c.result
	c.node.Pass()
	return nil
}

// serve sets c.err, even after a runtime.Goexit, and frees the result of a call that has failed.
func (r *partRun) serve(ctx context.Context, c *partCall, e *entity) {
	defer func() {
		c.node.Close()
		if c.err != nil {
			c.result.close()
		}
	}()
	guard.Run("the handler", func() {
		c.err = r.serveAndGather(c.node.Enter(ctx), c, e)
	}, func(crash *guard.PanicError) {
		logPanic(loggerOf(ctx), crash)
		c.err = crash
	})
}

// serveAndGather calls the next stage, and then those that have held parts with the call's node.
func (r *partRun) serveAndGather(ctx context.Context, c *partCall, e *entity) error {
	if !r.isTree {
		e = withPayload(e, r.payload, r.checksum)
		if err := r.parsing.next.ServeEntity(ctx, c.result.writer, e); err != nil {
			return err
		}
	}
	if err := c.node.Finish(ctx, c.result.writer, e); err != nil {
		return err
	}
	return c.result.err
}

// supervise makes a call on another goroutine, and reports whether it returned before ctx
// ended. A handler that overstays is not waited for, and counts as being at work until it returns.
func (r *partRun) supervise(ctx, partCtx context.Context, c *partCall, e *entity) (returned bool) {
	holder := slot.From(ctx)
	overstaying := &r.parsing.overstaying
	finished := make(chan struct{})
	abandoned := make(chan struct{})
	go func() {
		defer func() {
			select {
			case finished <- struct{}{}:
			case <-abandoned:
				c.result.close()
				overstaying.Add(-1)
				holder.Leave()
			}
		}()
		r.serve(ctx, c, e)
	}()

	select {
	case <-finished:
		return true
	case <-ctx.Done():
		overstaying.Add(1)
		close(abandoned)
		// A slot is denied only once partCtx has ended.
		_ = holder.Enter(partCtx)
		return false
	}
}
