package lazilynats

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/redial"
	"github.com/triwire/triwire/lazily"
)

// ErrReplaced ends an [Owner] when another has taken its graph's name.
var ErrReplaced = errors.New("lazilynats: the graph has a newer owner")

// An Owner publishes a graph, and applies the writes that relays pass on. It never holds up the graph.
type Owner struct {
	channel  channel
	producer lazily.Producer
	editor   lazily.Editor // This is the producer, or nil if that is no Editor.
	run      uint64        // This is the Run of the Owner's positions.
	backlog  *backlog

	predecessor uint64 // This is the run of the owner that this one has replaced, or 0.

	ctx      context.Context // This ends with the Owner, and has the reason as its cause.
	end      context.CancelCauseFunc
	shutDown context.CancelFunc // This asks the Owner to store its backlog, and then to end.
	done     chan struct{}      // This is closed once the Owner has ended and cleaned up.

	lastSnapshot atomic.Uint64 // This is the number of the last Snapshot's record.

	// Only the goroutine that publishes uses these.
	lastRecord    uint64 // This is the number of the last record in the log.
	snapshotBytes int    // This is the size of the last Snapshot's record.
	deltaBytes    int    // This is the size of all the records after it.
}

// Own publishes a graph under a name of letters, digits, - and _, in place of any earlier
// owner. It returns once the first Snapshot is stored. ctx bounds only this call.
func Own(ctx context.Context, js jetstream.JetStream, name string, producer lazily.Producer, opts *Options) (*Owner, error) {
	c, err := openChannel(ctx, js, name, opts)
	if err != nil {
		return nil, err
	}
	o := &Owner{
		channel:  c,
		producer: producer,
		editor:   editorOf(producer),
		run:      rand.Uint64(),
		backlog:  newBacklog(c.opts.BacklogBytes),
		done:     make(chan struct{}),
	}

	_, o.predecessor, _ = o.lastWriter(ctx) // Without it, fewer losses can be mended.

	unsubscribe := producer.Subscribe(o.backlog.add)
	err = retryTakeOver(ctx, func() error { return o.takeOver(ctx) })
	if err != nil {
		unsubscribe()
		return nil, err
	}

	o.ctx, o.end = context.WithCancelCause(context.Background())
	writes, err := serveWrites(ctx, o)
	if err != nil {
		unsubscribe()
		o.end(err)
		return nil, err
	}

	shuttingDown, shutDown := context.WithCancel(o.ctx)
	o.shutDown = shutDown
	go func() {
		defer close(o.done)
		err := o.publish(shuttingDown)
		o.end(err)
		if cause := context.Cause(o.ctx); !errors.Is(cause, lazily.ErrClosed) {
			c.opts.Logger.Error("lazilynats: the graph is published no more", "error", cause)
		}
		writes.stop()
		guard.Run("the cancel function of Producer.Subscribe", unsubscribe, func(crash *guard.PanicError) {
			c.opts.Logger.Error("lazilynats: the producer cannot be unsubscribed from", "error", crash)
		})
	}()
	return o, nil
}

// retryTakeOver calls takeOver again whenever an earlier owner has stored a record first.
//
// Each attempt takes and sends a whole Snapshot, hence the pauses. They stay short, since
// waiting longer makes a gap between that owner's records no more likely.
func retryTakeOver(ctx context.Context, takeOver func() error) error {
	loop := redial.Loop{MinWait: time.Millisecond, MaxWait: 20 * time.Millisecond}
	return loop.Run(ctx, func() (redial.Outcome, error) {
		err := takeOver()
		if !errors.Is(err, ErrReplaced) {
			return redial.Refused, err
		}
		if ctx.Err() != nil {
			return redial.Refused, context.Cause(ctx)
		}
		return redial.Failed, err
	})
}

// takeOver stores the Owner's first Snapshot at the end of the log, which ends any earlier owner.
func (o *Owner) takeOver(ctx context.Context) error {
	end, err := o.channel.End(ctx)
	if err != nil {
		return err
	}
	o.lastRecord = end
	o.lastSnapshot.Store(end) // This has the earlier owner's records trimmed.
	return o.publishSnapshot(ctx, false)
}

// publish stores the backlog as it fills, and returns the reason why the Owner ends.
func (o *Owner) publish(shuttingDown context.Context) error {
	watch := o.watchLog()
	defer func() { watch.stop() }()

	for {
		// This is read first, so that the last round has all that came before Shutdown.
		isLastRound := shuttingDown.Err() != nil
		err := o.publishBacklog(o.ctx)
		if err == nil && !isLastRound {
			select {
			case <-o.backlog.wake:
			case <-shuttingDown.Done():
			case err = <-watch.found:
			}
		}

		if mayBeMended(err) {
			watch.stop()
			err = o.mend(o.ctx, err)
			watch = o.watchLog()
		}
		if err != nil {
			return err
		}
		if isLastRound {
			return lazily.ErrClosed
		}
	}
}

// publishBacklog stores what is in the backlog, and then a Snapshot if one is due.
func (o *Owner) publishBacklog(ctx context.Context) error {
	span, needSnapshot := o.backlog.take()
	if needSnapshot {
		return o.publishSnapshot(ctx, false)
	}
	if err := o.publishDeltas(ctx, span); err != nil {
		return err
	}
	if o.deltaBytes > max(o.channel.opts.SnapshotBytes, o.snapshotBytes) {
		return o.publishSnapshot(ctx, true)
	}
	return nil
}

func (o *Owner) publishDeltas(ctx context.Context, span deltaSpan) error {
	count := span.base
	for _, d := range span.deltas {
		count++
		size, err := o.store(ctx, count, lazily.Message{Delta: d})
		if err != nil {
			return err
		}
		o.deltaBytes += size
	}
	return nil
}

// publishSnapshot stores a Snapshot, and trims the log to the one before it.
//
// inStep says that the log has every Delta that has left the backlog. Then the Deltas that
// the Snapshot covers are stored ahead of it, so that a Relay which follows them can skip it.
func (o *Owner) publishSnapshot(ctx context.Context, inStep bool) error {
	if !inStep {
		// The Snapshot covers these Deltas, which may be of a graph that was replaced.
		o.backlog.take()
	}
	snapshot, err := o.takeSnapshot()
	if err != nil {
		return err
	}
	span, needSnapshot := o.backlog.take()
	if needSnapshot {
		return o.publishSnapshot(ctx, false) // This Snapshot is out of date already.
	}

	covered, later := span.splitAt(snapshot.Epoch)
	if inStep {
		if err := o.publishDeltas(ctx, covered); err != nil {
			return err
		}
	}
	size, err := o.store(ctx, later.base, lazily.Message{Snapshot: snapshot})
	if err != nil {
		return err
	}

	if previous := o.lastSnapshot.Swap(o.lastRecord); previous != 0 {
		o.channel.Trim(ctx, previous)
	}
	o.snapshotBytes = size
	o.deltaBytes = 0
	return o.publishDeltas(ctx, later)
}

// takeSnapshot asks the producer for a Snapshot, and returns a panic in it as an error.
func (o *Owner) takeSnapshot() (*lazily.Snapshot, error) {
	var snapshot *lazily.Snapshot
	err := guard.Isolate("Producer.Snapshot", func() error {
		snapshot = o.producer.Snapshot()
		if snapshot == nil {
			return errors.New("Producer.Snapshot returned nil")
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("lazilynats: %w", err)
	}
	return snapshot, nil
}

// store appends a record to the log, and returns its size. It fails with ErrReplaced if
// another owner has appended one since this Owner's last.
func (o *Owner) store(ctx context.Context, count uint64, m lazily.Message) (int, error) {
	record, err := encodeRecord(position{Run: o.run, Count: count}, m)
	if err != nil {
		return 0, err
	}
	number, err := o.channel.Append(ctx, o.lastRecord, record)
	if err != nil {
		return 0, err
	}
	if number == 0 {
		return 0, ErrReplaced
	}
	o.lastRecord = number
	return len(record), nil
}

// Wait returns why the Owner has ended, once it has: [lazily.ErrClosed], [ErrReplaced],
// a lasting fault of the broker, or a panic in the producer's Snapshot. The Owner may
// learn that it is replaced only when it next has something to store.
func (o *Owner) Wait(ctx context.Context) error {
	select {
	case <-o.done:
		return context.Cause(o.ctx)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Close ends the Owner at once, and drops what it has not stored. It may be called more
// than once, and always returns nil.
func (o *Owner) Close() error {
	o.end(lazily.ErrClosed)
	<-o.done
	return nil
}

// Shutdown stores what the graph has published, and ends the Owner. If ctx ends first, the
// rest is dropped. Relays go on serving the last graph that they have.
func (o *Owner) Shutdown(ctx context.Context) error {
	stop := context.AfterFunc(ctx, func() { o.end(context.Cause(ctx)) })
	defer stop()

	o.shutDown()
	<-o.done
	if cause := context.Cause(o.ctx); !errors.Is(cause, lazily.ErrClosed) {
		return cause
	}
	return nil
}
