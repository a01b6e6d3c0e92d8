package pipestream

import (
	"log/slog"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// guarded runs the application's code. If that panics or ends its goroutine, guarded
// logs the stack and calls crashed, which has to do whatever the caller would have done.
func guarded(log *slog.Logger, name string, run func(), crashed func(*guard.PanicError)) {
	guard.Run(name, run, func(crash *guard.PanicError) {
		logPanic(log, crash)
		crashed(crash)
	})
}

func logPanic(log *slog.Logger, crash *guard.PanicError) {
	log.Error("pipestream: panic", "in", crash.Name, "value", crash.Value, "stack", string(crash.Stack))
}

// panicFault returns the fault for a panic. Its reason goes to the peer, and so has
// neither the panic's value nor its stack. Those are in its cause.
func panicFault(crash *guard.PanicError) *wire.Error {
	return &wire.Error{Code: wire.HandlerFailed, Reason: crash.Redacted(), Cause: crash}
}
