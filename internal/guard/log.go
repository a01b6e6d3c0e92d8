package guard

import (
	"context"
	"log/slog"
)

// Logger returns a logger that writes to the handler of l. A panic in that handler loses only one record.
func Logger(l *slog.Logger) *slog.Logger {
	if _, ok := l.Handler().(logHandler); ok {
		return l
	}
	return slog.New(logHandler{l.Handler()})
}

type logHandler struct {
	next slog.Handler
}

const logHandlerName = "the log's handler"

// ignore drops the panic of a log's handler, since there is nowhere left to report it.
func ignore(*PanicError) {}

func (h logHandler) Enabled(ctx context.Context, level slog.Level) bool {
	enabled := false
	Run(logHandlerName, func() { enabled = h.next.Enabled(ctx, level) }, ignore)
	return enabled
}

func (h logHandler) Handle(ctx context.Context, record slog.Record) error {
	return Call(logHandlerName, func() error { return h.next.Handle(ctx, record) })
}

func (h logHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	Run(logHandlerName, func() { h.next = h.next.WithAttrs(attrs) }, ignore)
	return h
}

func (h logHandler) WithGroup(name string) slog.Handler {
	Run(logHandlerName, func() { h.next = h.next.WithGroup(name) }, ignore)
	return h
}
