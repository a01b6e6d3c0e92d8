package pipestreamcmd

import (
	"context"
	"log/slog"
	"strings"
	"sync/atomic"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// A poolLog is a slog.Handler that prints only a pool's own records, which say
// that a processor is down. What its connections log is dropped, since the parts
// that failed are in the closing list.
type poolLog struct {
	processorLost *atomic.Bool // set by any record
}

func (poolLog) Enabled(context.Context, slog.Level) bool { return true }

// WithAttrs is how the pool derives the log of each connection.
func (poolLog) WithAttrs([]slog.Attr) slog.Handler { return slog.DiscardHandler }

func (poolLog) WithGroup(string) slog.Handler { return slog.DiscardHandler }

func (l poolLog) Handle(_ context.Context, record slog.Record) error {
	l.processorLost.Store(true)

	var details []string
	for attr := range record.Attrs {
		details = append(details, cli.DescribeAttr(attr).Value.String())
	}
	message := strings.TrimPrefix(record.Message, "pipestream: ")
	cli.Warn("%s: %s", message, strings.Join(details, ": "))
	return nil
}
