package family

import (
	"context"
	"errors"
	"log/slog"
)

// ErrRetried marks the failure of a part on which a stage has used up the retries
// that the entity's policy allows. The entity is not retried for it again.
var ErrRetried = errors.New("its retries are used up")

// A Job is a connection's work on one entity, as the stages that run in it see it.
// Its methods are safe for concurrent use, and do nothing once the attempt has ended.
type Job interface {
	// Settings returns what the connection's options say.
	Settings() Settings

	// ReleaseSlot gives up the entity's place among the handlers.
	ReleaseSlot()
	// RegainSlot waits for a place again, unless ctx ends. Calls of the two alternate,
	// and the attempt may end without a slot.
	RegainSlot(ctx context.Context) error

	// Yield counts y, which is a *pipestream.Yield, and waits until that or ctx ends, or the
	// sender resumes the entity. It shows the sender YIELDED meanwhile, if it can: not for a
	// tree, and not once part of the result has gone. The attempt goes on, and its slot is left
	// alone. It fails at once if nothing could end the wait. One call runs at a time.
	Yield(ctx context.Context, y error) error
	// Retrying counts and logs the retry of a part that a stage has made.
	Retrying(part string, cause error)
}

// Settings are those of a connection's options that concern stages.
type Settings struct {
	Log *slog.Logger
	// MaxRetries caps what a peer's policy may ask for.
	MaxRetries int
	// MaxStateBytes bounds the state of a stopping point.
	MaxStateBytes int
	// IsTree says that the job runs the stages of a tree, and so carries out no policy itself.
	IsTree bool
}
