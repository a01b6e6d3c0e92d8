package subprocess

import (
	"log/slog"
	"time"

	"github.com/triwire/triwire/internal/option"
)

// Options configure a [Handler]. Nil and the zero value give the defaults.
type Options struct {
	// MaxProcesses is the most copies of the command that run at once. Each has one
	// batch at a time, and another is started only while all are busy. The default is 1.
	MaxProcesses int

	// BatchSize is the most parts in a batch. The default is 1.
	BatchSize int
	// BatchBytes and BatchWait are the Bytes and Wait of [stage.BatchOptions], with their defaults.
	BatchBytes int64
	BatchWait  time.Duration

	// StartTimeout is how long a new process may take to begin reading. The
	// timeouts of its parts stand still until then. The default is 10 minutes.
	StartTimeout time.Duration
	// CancelTimeout is how long a process may take over a part that has no timeout,
	// once all that it holds have been cancelled. The default is a minute.
	CancelTimeout time.Duration
	// StopTimeout is how long a process has to exit once its input is closed,
	// and again after SIGTERM. The default is a second.
	StopTimeout time.Duration

	// Logger is told of each process that fails. By default nothing is logged.
	Logger *slog.Logger
}

func (o *Options) withDefaults() Options {
	opts := option.Copy(o)
	option.Default(&opts.MaxProcesses, 1)
	option.Default(&opts.BatchSize, 1)
	option.Default(&opts.StartTimeout, 10*time.Minute)
	option.Default(&opts.CancelTimeout, time.Minute)
	option.Default(&opts.StopTimeout, time.Second)
	option.DefaultLogger(&opts.Logger)
	return opts
}
