package lazilynats

import (
	"log/slog"
	"time"

	"github.com/triwire/triwire/internal/option"
)

const (
	defaultBacklogBytes  = 8 << 20
	defaultSnapshotBytes = 1 << 20
	defaultTimeout       = 30 * time.Second
)

// Options configure an [Owner] or a [Relay]. Nil and the zero value give the defaults.
type Options struct {
	// Prefix starts the names of streams, buckets and subjects. The default is "triwire".
	Prefix string
	// Replicas is how many servers keep a stream or bucket that has to be created. The default is 1.
	Replicas int
	// BacklogBytes is how much of Deltas an Owner holds while the broker is slow or away,
	// before one Snapshot takes their place. The default is 8 MiB.
	BacklogBytes int
	// SnapshotBytes is how much of Deltas an Owner publishes between Snapshots, or the size
	// of the last one if that is more. The stream keeps two such spans. The default is 1 MiB.
	SnapshotBytes int
	// Timeout is how long a Relay tries to get a write to the Owner. The default is 30 seconds.
	Timeout time.Duration
	// Logger is told of outages. By default nothing is logged.
	Logger *slog.Logger
}

// withDefaults leaves Prefix and Replicas to package broker, which shares their defaults.
func (o *Options) withDefaults() Options {
	opts := option.Copy(o)
	option.Default(&opts.BacklogBytes, defaultBacklogBytes)
	option.Default(&opts.SnapshotBytes, defaultSnapshotBytes)
	option.Default(&opts.Timeout, defaultTimeout)
	option.DefaultLogger(&opts.Logger)
	return opts
}
