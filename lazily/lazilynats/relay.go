package lazilynats

import (
	"cmp"
	"context"
	"sync"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/lazily"
)

// A Relay is a [lazily.Producer] of a graph that is owned elsewhere. It reads only from the
// broker, so starting late or falling behind costs the owner nothing.
//
// A Delta cannot say that a new node is a cell, so one may be missing from the roots until it is set.
type Relay struct {
	c     channel
	state lazily.State
	ctx   context.Context
	end   context.CancelCauseFunc
	done  chan struct{}

	mu      sync.Mutex
	at      mark
	number  uint64        // of the last record
	changed chan struct{} // closed and replaced with each
}

// OpenRelay returns a Relay of the graph with that name, once it has caught up. Until
// that has had an owner, it is empty. ctx bounds only this call.
func OpenRelay(ctx context.Context, js jetstream.JetStream, name string, opts *Options) (*Relay, error) {
	c, err := open(ctx, js, name, opts)
	if err != nil {
		return nil, err
	}
	r := &Relay{c: c, done: make(chan struct{}), changed: make(chan struct{})}
	r.ctx, r.end = context.WithCancelCause(context.Background())
	go func() {
		defer close(r.done)
		if r.end(r.c.Follow(r.ctx, r.apply)); context.Cause(r.ctx) != lazily.ErrClosed {
			r.c.opts.Logger.Error("lazilynats: the relay follows no more", "error", context.Cause(r.ctx))
		}
	}()
	end, err := r.c.End(ctx)
	if err == nil {
		err = r.await(ctx, func() bool { return r.number >= end })
	}
	if err != nil {
		return nil, cmp.Or(err, r.Close())
	}
	return r, nil
}

func (r *Relay) apply(number uint64, record []byte) error {
	at, m, err := decodeRecord(record)
	switch {
	case err != nil:
	case m.Snapshot != nil && at != r.at:
		err = r.state.Replace(m.Snapshot)
	case m.Delta != nil && at == mark{r.at.Run, r.at.Count + 1}:
		err = r.state.Apply(m.Delta.Ops...)
	default: // a Snapshot of what it has, or a Delta whose forerunners were trimmed
		at = r.at
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		close(r.changed)
		r.at, r.number, r.changed = at, number, make(chan struct{})
	}
	return err
}

func (r *Relay) await(ctx context.Context, done func() bool) error {
	for {
		r.mu.Lock()
		ok, changed := done(), r.changed
		r.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-r.done:
			return context.Cause(r.ctx)
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Snapshot implements [lazily.Producer].
func (r *Relay) Snapshot() *lazily.Snapshot { return r.state.Snapshot() }

// Subscribe implements [lazily.Producer].
func (r *Relay) Subscribe(publish func(*lazily.Delta)) (cancel func()) {
	return r.state.Subscribe(publish)
}

// Wait returns why the Relay has ended, once it has: [lazily.ErrClosed] or a lasting fault of
// the broker. It still has its last graph then, so close the Server that serves it.
func (r *Relay) Wait(ctx context.Context) error { return r.await(ctx, func() bool { return false }) }

// Close ends the Relay. It may be called more than once, and always returns nil.
func (r *Relay) Close() error {
	r.end(lazily.ErrClosed)
	<-r.done
	return nil
}
