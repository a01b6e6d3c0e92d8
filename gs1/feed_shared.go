package gs1

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/wake"
)

// A SharedLog is records in one order, which the feeds of several processes append
// to and follow. Package gs1nats has one. Records are numbered upwards, from above 0.
//
// It is safe for concurrent use, and its calls wait while its storage is away.
type SharedLog interface {
	// Append stores a record durably if the last is still after, where 0 is none, and
	// returns its number. If another writer came first, it returns 0.
	Append(ctx context.Context, after uint64, record []byte) (uint64, error)
	// Follow calls each with every record that it has or gets, in order, until that fails or ctx ends.
	Follow(ctx context.Context, each func(number uint64, record []byte) error) error
	// End returns the number of the last record, or 0.
	End(ctx context.Context) (uint64, error)
	// Trim may drop the records before one.
	Trim(ctx context.Context, before uint64)
}

// sharing is a Feed's side of a SharedLog, of which the feed's own log is a copy.
type sharing struct {
	log   SharedLog
	trims chan uint64  // the number of a record before which to trim
	queue *sharedQueue // nil unless the log is a brokerLog

	ctx     context.Context // ends when the log is given up
	giveUp  context.CancelCauseFunc
	running sync.WaitGroup // the goroutines that use the log

	// The Feed's mutex guards these.
	applied    uint64     // the number of the last record that the feed has
	catchingUp thresholds // of applied
	started    bool       // a snapshot has come, from which on the feed's log is a copy
	snapshot   uint64     // the number of the last snapshot's record, or 0 if frames have been passed over since
}

var errLogReplaced = errors.New("gs1: the shared log has been emptied or replaced")

// ShareFeed returns a Feed that is the same as every other on log, once it has caught up
// with that. A client can resume on any of them. ctx bounds only this call.
//
// Any of them may publish, though each SID should have one publisher at a time. A
// frame is in the log before a client gets it, so publishing waits while the log is away.
// If its context ends meanwhile, that frame may still be published.
func ShareFeed(ctx context.Context, log SharedLog, opts *Options) (*Feed, error) {
	o := opts.withDefaults()
	f := newFeed(o, newReplayLog(o, nil))
	f.shared = &sharing{
		log:   log,
		trims: make(chan uint64, 1),
	}
	f.shared.ctx, f.shared.giveUp = context.WithCancelCause(context.Background())

	// This record starts the log if that is empty. It is made before the
	// following begins, which replaces the feed's run with the log's.
	first := sharedRecord{version: plainVersion, kind: recordSnapshot, at: f.log.head()}
	broker, isBroker := log.(brokerLog)
	if isBroker {
		f.shared.queue = &sharedQueue{log: broker, wake: wake.NewSignal()}
		f.shared.running.Go(f.writeShared)
	}
	f.shared.running.Go(f.followShared)
	f.shared.running.Go(f.trimShared)

	if err := f.joinShared(ctx, first); err != nil {
		_ = f.Close() // the feed has had no clients
		return nil, err
	}
	if isBroker {
		f.shared.running.Go(func() { f.loseShared(f.renewSnapshots(broker)) })
	}
	f.expire(ctx)
	return f, nil
}

// joinShared starts the shared log with first, unless another feed has started it, and catches up.
func (f *Feed) joinShared(ctx context.Context, first sharedRecord) error {
	if _, err := f.shared.log.Append(ctx, 0, first.encode()); err != nil {
		return err
	}
	if err := f.catchUp(ctx); err != nil {
		return err
	}
	if f.shared.queue != nil {
		return f.awaitSnapshot(ctx)
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.shared.started {
		return errNoSnapshot()
	}
	return nil
}

// followShared copies the shared log into the feed, until either of them ends.
func (f *Feed) followShared() {
	// The end is deferred, so that it also follows a runtime.Goexit in the log.
	var err error
	defer func() { f.loseShared(fmt.Errorf("gs1: following the shared log: %w", err)) }()
	guard.Run("SharedLog.Follow", func() {
		err = f.shared.log.Follow(f.shared.ctx, f.decodeAndApply)
	}, func(crash *guard.PanicError) {
		err = crash
	})
}

// loseShared gives the shared log up. Unless the feed is closing anyway, it cuts
// every client off, so that they turn to a feed that is up to date.
func (f *Feed) loseShared(cause error) {
	f.shared.giveUp(cause)
	if f.closing.Err() != nil {
		return
	}

	f.opts.Logger.Error("gs1: the feed takes no more clients", "error", context.Cause(f.shared.ctx))
	f.beginClose()
	f.stop()
}

// trimShared trims the shared log as publishers ask, so that they do not wait for it.
func (f *Feed) trimShared() {
	s := f.shared
	for {
		select {
		case before := <-s.trims:
			err := guard.Isolate("SharedLog.Trim", func() error {
				s.log.Trim(s.ctx, before)
				return nil
			})
			if err != nil {
				f.opts.Logger.Error("gs1: old records stay in the shared log", "error", err)
			}
		case <-s.ctx.Done():
			return
		}
	}
}

// requestTrim asks for the records before one to be dropped.
func (s *sharing) requestTrim(before uint64) {
	select {
	case s.trims <- before:
	default: // a request is waiting already, and the next segment brings another
	}
}

// close gives the log up, and waits for the goroutines that use it.
func (s *sharing) close() {
	s.giveUp(errFeedClosed)
	s.running.Wait()
}

// bind returns a context that also ends when the log is given up.
func (s *sharing) bind(ctx context.Context) (_ context.Context, release func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(s.ctx, func() {
		cancel(context.Cause(s.ctx))
	})
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// lastApplied returns the number of the last record that the feed has.
func (f *Feed) lastApplied() uint64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.shared.applied
}

// catchUp waits until the feed has all that the log has now.
func (f *Feed) catchUp(ctx context.Context) error {
	ctx, release := f.shared.bind(ctx)
	defer release()

	applied := f.lastApplied()
	end, err := guard.Value("SharedLog.End", func() (uint64, error) {
		return f.shared.log.End(ctx)
	})
	if err != nil {
		return err
	}
	if end < applied {
		return errLogReplaced
	}

	f.mu.Lock()
	defer f.mu.Unlock()
	for f.shared.applied < end {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		f.shared.catchingUp.wait(ctx, &f.mu, end, nil)
	}
	return nil
}

// catchUpWithClient catches up if a client's cursor, from, shows that the client
// has been further on another feed of the shared log than this one is.
func (f *Feed) catchUpWithClient(ctx context.Context, from string) error {
	if f.shared == nil {
		return nil
	}
	at, ok := parseCursor(from)
	if !ok {
		return nil
	}

	f.mu.Lock()
	head := f.log.head()
	f.mu.Unlock()
	clientIsAhead := at.run == head.run && at.position > head.position
	if !clientIsAhead {
		return nil
	}

	ctx, cancel := context.WithTimeout(ctx, f.opts.patience())
	defer cancel()
	return f.catchUp(ctx)
}
