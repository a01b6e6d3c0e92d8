package pipestream

import (
	"bytes"
	"context"
	"errors"
	"log/slog"

	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// This file makes an attempt the [family.Job] of the stages that run in it.

// Settings implements [family.Job].
func (a *attempt) Settings() family.Settings {
	return family.Settings{Log: a.engine.log, MaxHeaderBytes: a.engine.opts.MaxHeaderBytes}
}

// Yield implements [family.Job].
func (a *attempt) Yield(ctx context.Context, yield error) error {
	y, ok := errors.AsType[*Yield](yield)
	if !ok {
		return yield
	}
	e := a.engine
	if fault := checkResumable(e.limits, y); fault != nil {
		return exportError(fault)
	}
	paused := newPausedAttempt(bytes.Clone(y.At.State))
	status, err := paused.status(y.Reason, y.At)
	if err != nil {
		return err
	}

	var shown bool
	a.call.update(func() {
		e.scheduler.attempts.Yields++
		shown = e.ledger.Suspend(a.in.rec, status)
		if shown {
			a.in.yield = paused
		}
	})
	if !shown && y.needsPeer() && ctx.Err() == nil {
		return exportError(wire.Errorf(wire.HandlerFailed,
			"the handler waits to be resumed, which the sender cannot do once part of a result has gone: set Yield.After or Yield.Until"))
	}

	intact := paused.await(ctx, y, func() {})
	if shown {
		a.call.update(func() {
			a.in.yield = nil
			e.ledger.Proceed(a.in.rec)
		})
	}
	if !intact {
		return exportError(errWrongState)
	}
	return context.Cause(ctx)
}

// PartFailed implements [family.Job].
func (a *attempt) PartFailed(part string, cause error) {
	cause = exportError(asFault(cause, wire.HandlerFailed))
	failure := report{slog.LevelWarn, "pipestream: part failed", a.call.subject, cause}
	a.engine.notifier.log(failure, textAttr("part", part))
}
