package subprocess

import (
	"fmt"
	"time"
)

const (
	// watchInterval is how often an exchange looks whether its process has started, or has hung.
	watchInterval = 20 * time.Millisecond
	// slowFactor is how many times slower than in its last batch a process may be, whatever a
	// part's timeout. A part that comes with next to no time left so costs no loaded model.
	slowFactor = 2
)

// watch fails the process if it hangs. It returns once the exchange is done, which it reports, or the process has failed.
func (x *exchange) watch(onStarted func()) (isDone bool) {
	p := x.process
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()

	var slowest time.Duration
	defer func() { p.slowest = slowest }()
	lastChange := time.Now()
	last := x.progress()
	for {
		if last.hasStarted {
			onStarted()
		}
		select {
		case <-x.done:
			return true
		case <-p.ctx.Done():
			return false
		case <-ticker.C:
		}

		if now := x.progress(); now != last {
			last = now
			lastChange = time.Now()
		}
		waited := time.Since(lastChange)
		if last.hasStarted {
			slowest = max(slowest, waited)
		}
		if err := p.checkWait(last, waited); err != nil {
			p.fail(err)
		}
	}
}

// A progress is how far an exchange has come. The wait starts again whenever it changes.
type progress struct {
	hasStarted bool
	finished   int
	limit      time.Duration // on the wait for the next answer, or 0 for none
}

func (x *exchange) progress() progress {
	hasStarted := x.process.hasStarted()
	x.mu.Lock()
	defer x.mu.Unlock()
	return progress{hasStarted: hasStarted, finished: x.finished, limit: x.limitLocked()}
}

// limitLocked returns the timeout of the next part that has one or is still wanted.
func (x *exchange) limitLocked() time.Duration {
	for _, part := range x.parts[x.finished:] {
		timeout := callOf(part.item).timeout
		if timeout > 0 || part.item.Context().Err() == nil {
			return timeout
		}
	}
	return x.process.opts.CancelTimeout
}

// checkWait returns an error if the process has been at one point for too long.
func (p *process) checkWait(at progress, waited time.Duration) error {
	if !at.hasStarted {
		if waited > p.opts.StartTimeout {
			return fmt.Errorf("the command has not begun to read within %v (Options.StartTimeout)", p.opts.StartTimeout)
		}
		return nil
	}

	if at.limit > 0 && waited > max(at.limit, slowFactor*p.slowest) {
		return fmt.Errorf("the command has hung, with no answer for %v", waited.Round(time.Millisecond))
	}
	return nil
}
