package stage

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/slot"
)

// A stage that has its own copy of a handler's payload waits out that handler's yields
// itself. So the work in front of the handler is not repeated, and its input need not be spooled.

// runStep calls serve, which can start afresh, and again after each yield. One that comes after serve has
// written or left a part with a stage goes to the caller, and so does a deferral, with a bookmark for the step.
func runStep(ctx context.Context, w *writer, e *entity, n *node, step string, serve func(*writer, *stoppingPoint) error) error {
	resumed := resumedAt(e, step)
	for {
		kept := n.Kept()
		out := newRelay(w)
		err := serve(out.writer, resumed)
		if err == nil {
			out.finish()
			return nil
		}

		leftNoTrace := !out.written && n.Kept() == kept
		if n.Job == nil || !leftNoTrace {
			return bookmark(ctx, e, step, err)
		}
		resumed, err = awaitYield(ctx, err)
		if err != nil {
			return bookmark(ctx, e, step, err)
		}
	}
}

// awaitYield returns where a handler goes on, once the pause that it asked for with err is
// over. If err is no yield, or if only the stage's caller can honour it, awaitYield returns err.
func awaitYield(ctx context.Context, err error) (*stoppingPoint, error) {
	y, ok := errors.AsType[*pipestream.Yield](err)
	if !ok {
		return nil, err
	}
	job := jobOf(ctx)
	if job == nil && needsSender(y) {
		return nil, err
	}
	at := y.At
	at.State = bytes.Clone(at.State)

	var waitErr error
	// A slot is denied only once ctx has ended.
	_ = slot.Idle(ctx, func() { waitErr = waitOut(ctx, job, y) })
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}

	if errors.Is(waitErr, pipestream.CodeIntegrity) {
		return nil, nil //nolint:nilnil // the token came back with a wrong checksum, so the work starts over
	}
	if waitErr != nil {
		return nil, waitErr
	}
	return &at, nil
}

// needsSender reports whether only [pipestream.Conn.Resume] can end y.
func needsSender(y *pipestream.Yield) bool { return y.After <= 0 && y.Until == nil }

// waitOut waits until y or ctx ends. The sender is shown one yield of an entity at a time, so that of
// a part which runs beside another goes unseen, or waits for its turn if it needs the sender.
func waitOut(ctx context.Context, job family.Job, y *pipestream.Yield) error {
	if job == nil {
		sleepThrough(ctx, y)
		return nil
	}
	shared := lanesOf(ctx)
	if shared == nil {
		return job.Yield(ctx, y)
	}

	if needsSender(y) {
		if err := shared.yielding.Lock(ctx); err != nil {
			return err
		}
	} else if !shared.yielding.TryLock() {
		sleepThrough(ctx, y)
		return nil
	}
	defer shared.yielding.Unlock()
	return job.Yield(ctx, y)
}

func sleepThrough(ctx context.Context, y *pipestream.Yield) {
	var after <-chan time.Time
	if y.After > 0 {
		after = time.After(y.After)
	}
	select {
	case <-after:
	case <-y.Until:
	case <-ctx.Done():
	}
}
