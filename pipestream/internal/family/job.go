package family

import (
	"context"
	"errors"
	"log/slog"
)

// ErrRetried marks the failure of a part on which a stage has used up the retries
// that the entity's policy allows. The entity is not retried for it again.
var ErrRetried = errors.New("its retries are used up")

// A Job is a connection's attempt at one entity, as the stages that run in it see it.
// Its methods are safe for concurrent use, and may be called after the attempt has ended.
type Job interface {
	// Settings returns what the connection's options say.
	Settings() Settings
	// Yield counts y, which is a *pipestream.Yield, and waits until that or ctx ends, or the
	// sender resumes the entity. It shows the sender YIELDED meanwhile, unless part of the result
	// has gone. The attempt goes on, and its slot is left alone. It fails at once if nothing could
	// end the wait, and with CodeIntegrity if the work has to start over. One call runs at a time.
	Yield(ctx context.Context, y error) error
	// PartFailed logs the failure of a part that the entity goes on without.
	PartFailed(part string, cause error)
}

// Settings are those of a connection's options that concern stages.
type Settings struct {
	Log *slog.Logger
	// MaxHeaderBytes bounds the state of a stopping point too.
	MaxHeaderBytes int
}
