package lazilynats

import (
	"context"
	"log/slog"
	"time"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
)

const (
	defaultBacklogBytes  = 8 << 20
	defaultSnapshotBytes = 1 << 20
	defaultMaxCalls      = 1024
	defaultTimeout       = 30 * time.Second
)

// Options configure an [Owner] or a [Relay]. Nil and the zero value give the defaults.
type Options struct {
	// Prefix starts the names of streams, buckets and subjects. The default is "triwire".
	Prefix string
	// Replicas is how many servers keep a stream or bucket that has to be created. The default is 1.
	Replicas int
	// MustExist has Own and OpenRelay create no graph. For one that is missing, their error matches jetstream.ErrStreamNotFound.
	MustExist bool
	// BacklogBytes is how much of Deltas an Owner holds while the broker is slow or away,
	// before one Snapshot takes their place. The default is 8 MiB.
	BacklogBytes int
	// SnapshotBytes is how much of Deltas an Owner publishes between Snapshots, or the size
	// of the last one if that is more. The stream keeps two such spans. The default is 1 MiB.
	SnapshotBytes int
	// Timeout is how long a Relay tries to get a write to the Owner. The default is 30 seconds.
	Timeout time.Duration
	// OnCommand has an Owner run the commands that relays pass on with [Relay.Command], each at most once.
	// Those of different peers run at the same time. [lazily.Identity] of ctx says who sent one, and the
	// sender is shown the error. ctx ends with the Owner. By default, every command is denied.
	OnCommand Commander
	// MaxCalls is how many commands and edits an Owner runs at a time. Others wait. The default is 1,024.
	MaxCalls int
	// Logger is told of outages. By default nothing is logged.
	Logger *slog.Logger
}

// A Commander runs commands for an [Owner]. A [Relay] is one, and [CommandFunc] makes one of a function.
type Commander interface {
	Command(ctx context.Context, c lazily.Command) error
}

// A CommandFunc is a function that serves as a [Commander].
type CommandFunc func(ctx context.Context, c lazily.Command) error

// Command calls f.
func (f CommandFunc) Command(ctx context.Context, c lazily.Command) error { return f(ctx, c) }

// withDefaults leaves Prefix and Replicas to package broker, which shares their defaults.
func (o *Options) withDefaults() Options {
	opts := option.Copy(o)
	option.Default(&opts.BacklogBytes, defaultBacklogBytes)
	option.Default(&opts.SnapshotBytes, defaultSnapshotBytes)
	option.Default(&opts.Timeout, defaultTimeout)
	option.Default(&opts.MaxCalls, defaultMaxCalls)
	option.DefaultLogger(&opts.Logger)
	return opts
}
