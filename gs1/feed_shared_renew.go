package gs1

import (
	"context"
	"fmt"
	"time"
)

// snapshotWait is how long a feed without a snapshot gives the others to store one.
const snapshotWait = 10 * time.Second

// A brokerLog is a SharedLog that does more, as that of package gs1nats does.
type brokerLog interface {
	// AppendAll is Append for records that follow one another. It returns the numbers of the first so many, which
	// it has stored. Unless there is an error, another writer came before the next, and the rest are never stored.
	AppendAll(ctx context.Context, after uint64, records [][]byte) ([]uint64, error)
	// AwaitExpiry returns nil once the log's own limits have dropped the record that needed names, or soon will.
	AwaitExpiry(ctx context.Context, needed func() uint64) error
}

func errNoSnapshot() error {
	return ErrInvalid.errorf("the shared log has lost its start, and has no snapshot")
}

// renewSnapshots stores a snapshot whenever the log is losing its last, without which
// no other feed could join. It returns why the feed cannot go on.
func (f *Feed) renewSnapshots(log brokerLog) error {
	ctx := f.shared.ctx
	for {
		if err := log.AwaitExpiry(ctx, f.lastSnapshot); err != nil {
			return fmt.Errorf("gs1: watching the shared log: %w", err)
		}
		if f.lastSnapshot() == 0 {
			if err := f.awaitSnapshot(ctx); err != nil {
				return err
			}
			continue
		}
		if err := f.enqueueShared(ctx, nil); err != nil && ctx.Err() == nil {
			f.opts.Logger.Warn("gs1: cannot renew the shared log's snapshot yet", "error", err)
		}
	}
}

func (f *Feed) lastSnapshot() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.shared.snapshot
}

// awaitSnapshot waits until the feed has a snapshot and every frame since, for at most snapshotWait.
func (f *Feed) awaitSnapshot(ctx context.Context) error {
	s := f.shared
	ctx, release := s.bind(ctx)
	defer release()
	ctx, cancel := context.WithTimeoutCause(ctx, snapshotWait, errNoSnapshot())
	defer cancel()

	f.mu.Lock()
	defer f.mu.Unlock()
	for s.snapshot == 0 {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		s.catchingUp.wait(ctx, &f.mu, s.applied+1, nil)
	}
	return nil
}
