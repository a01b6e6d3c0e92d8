package lazilynats

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/broker"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

// snapshotWait is how long a Relay that has found no Snapshot gives the owner to store one.
const snapshotWait = 10 * time.Second

var errNoSnapshot = errors.New("lazilynats: the stream has lost the graph's Snapshot, and no owner stores another")

// A Relay is a [lazily.Producer] of a graph that is owned elsewhere. It reads only from the
// broker, so starting late or falling behind costs the owner nothing.
//
// A Delta cannot say that a new node is a cell, so a cell may be missing from the roots until it is set.
type Relay struct {
	channel channel
	state   lazily.State

	lastReply atomic.Pointer[writeReply] // This says what the owner takes, unless that has been replaced since.

	ctx  context.Context // This ends with the Relay, and has the reason as its cause.
	end  context.CancelCauseFunc
	done chan struct{} // This is closed once the Relay has stopped following the log.

	// mu guards the fields below, which only the goroutine that follows the log changes.
	// No other lock is held with it.
	mu       sync.Mutex
	progress progress
	advanced chan struct{} // This is closed and replaced with each record.
}

// A progress says how far a Relay has got.
type progress struct {
	at     position // The Relay's graph is as of this position.
	record uint64   // This is the number of the last record that it read.
}

// OpenRelay returns a Relay of the graph with that name, once the Relay has caught up.
// Until the graph has had an owner, it is empty. ctx bounds only this call.
func OpenRelay(ctx context.Context, js jetstream.JetStream, name string, opts *Options) (*Relay, error) {
	c, err := openChannel(ctx, js, name, opts)
	if err != nil {
		return nil, err
	}
	r := &Relay{
		channel:  c,
		done:     make(chan struct{}),
		advanced: make(chan struct{}),
	}
	r.ctx, r.end = context.WithCancelCause(context.Background())
	go r.follow()

	if err := r.catchUp(ctx); err != nil {
		_ = r.Close()
		return nil, err
	}
	return r, nil
}

// catchUp waits until the Relay has read every record that the log has at the time of the call.
func (r *Relay) catchUp(ctx context.Context) error {
	end, err := r.channel.End(ctx)
	if err != nil {
		return err
	}
	err = r.await(ctx, func(p progress) bool { return p.record >= end })
	if end == 0 || err != nil {
		return err
	}

	// If the stream's limits have left only Deltas, an owner soon stores a Snapshot.
	ctx, cancel := context.WithTimeoutCause(ctx, snapshotWait, errNoSnapshot)
	defer cancel()
	return r.await(ctx, func(p progress) bool { return p.at != position{} })
}

// follow applies the records of the log until the Relay ends.
func (r *Relay) follow() {
	defer close(r.done)
	guard.Run("a subscriber of the Relay", func() {
		r.endWith(r.followAcrossRollbacks())
	}, func(crash *guard.PanicError) {
		// Other subscribers may have missed the Delta, so the Relay cannot go on.
		r.endWith(fmt.Errorf("lazilynats: %w", crash))
	})
}

// followAcrossRollbacks reads the log from its start again whenever that has gone back
// in time. The first Snapshot then replaces the graph.
func (r *Relay) followAcrossRollbacks() error {
	for {
		err := r.channel.Follow(r.ctx, r.apply)
		if !errors.Is(err, broker.ErrRolledBack) {
			return err
		}
		r.channel.opts.Logger.Warn("lazilynats: the relay reads the graph again", "error", err)
		r.channel.Rewind()
	}
}

// endWith ends the Relay, and logs the reason unless the Relay was closed.
func (r *Relay) endWith(err error) {
	r.end(err)
	if cause := context.Cause(r.ctx); !errors.Is(cause, lazily.ErrClosed) {
		r.channel.opts.Logger.Error("lazilynats: the relay follows no more", "error", cause)
	}
}

// apply takes one record from the log. It skips a Snapshot of the graph that the Relay
// has already, and a Delta whose forerunners were trimmed.
func (r *Relay) apply(number uint64, record []byte) error {
	at, m, err := decodeRecord(record)
	if err != nil {
		return err
	}

	p, _ := r.watchProgress()
	switch {
	case m.Snapshot != nil && at != p.at:
		err = r.state.Replace(m.Snapshot)
		p.at = at
	case m.Delta != nil && at == p.at.next():
		err = r.state.Apply(m.Delta.Ops...)
		p.at = at
	}
	if err != nil {
		return err
	}

	p.record = number
	r.setProgress(p)
	return nil
}

func (r *Relay) setProgress(p progress) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.progress = p
	close(r.advanced)
	r.advanced = make(chan struct{})
}

// watchProgress returns the Relay's progress, and a channel that is closed when that changes.
func (r *Relay) watchProgress() (progress, <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.progress, r.advanced
}

// await waits until reached is true of the Relay's progress. It fails if the Relay or ctx ends first.
func (r *Relay) await(ctx context.Context, reached func(progress) bool) error {
	for {
		p, advanced := r.watchProgress()
		if reached(p) {
			return nil
		}
		select {
		case <-advanced:
		case <-r.done:
			return context.Cause(r.ctx)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Snapshot implements [lazily.Producer].
func (r *Relay) Snapshot() *lazily.Snapshot { return r.state.Snapshot() }

// SnapshotOf implements [lazily.PartialProducer].
func (r *Relay) SnapshotOf(ids []lazily.NodeID, prefixes []string) *lazily.Snapshot {
	return r.state.SnapshotOf(ids, prefixes)
}

// Self implements [lazily.PartialProducer].
func (r *Relay) Self() lazily.Producer { return r }

// Subscribe implements [lazily.Producer].
func (r *Relay) Subscribe(publish func(*lazily.Delta)) (cancel func()) {
	return r.state.Subscribe(publish)
}

// Wait returns why the Relay has ended, once it has: [lazily.ErrClosed], a lasting fault of
// the broker, or a panic in a subscriber. The Relay still has its last graph then, so close
// the Server that serves it.
func (r *Relay) Wait(ctx context.Context) error {
	select {
	case <-r.done:
		return context.Cause(r.ctx)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Close ends the Relay. It may be called more than once, and always returns nil.
func (r *Relay) Close() error {
	r.end(lazily.ErrClosed)
	<-r.done
	return nil
}
