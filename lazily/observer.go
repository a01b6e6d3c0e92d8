package lazily

import (
	"context"
	"iter"
	"slices"

	"github.com/triwire/triwire/internal/wake"
)

// Changes yields the whole graph as added, and then how it changes, including what
// happened while the Replica was cut off. A loop that is slow delays nothing: its
// next Change sums up several epochs. The last thing yielded is why ctx or the Replica ended.
func (r *Replica) Changes(ctx context.Context) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		o := r.addObserver()
		defer r.removeObserver(o)

		for {
			change, err := r.nextChange(ctx, o)
			wantsMore := yield(change, err)
			if !wantsMore || err != nil {
				return
			}
		}
	}
}

// An observer is one loop over [Replica.Changes].
//
// The Replica's lock guards its fields. The loop itself may change them under the read lock,
// since everyone else uses them only under the write lock.
type observer struct {
	wake  wake.Signal
	index int // This is the observer's place in Replica.observers.

	pending diff // This is how the graph has changed since the last look.

	// These are as of the last look.
	hasLooked bool
	epoch     uint64
	live      bool
}

// hasNews reports whether the observer is owed a Change, given whether the Replica is live.
func (o *observer) hasNews(live bool) bool {
	return !o.hasLooked || !o.pending.empty() || o.live != live
}

// addObserver returns an observer to which the whole graph is new.
func (r *Replica) addObserver() *observer {
	r.mu.Lock()
	defer r.mu.Unlock()

	graph := &r.receiver.graph
	o := &observer{wake: wake.NewSignal(), index: len(r.observers)}
	o.pending.between(&mirror{}, graph)
	r.observers = append(r.observers, o)
	graph.diffs = append(graph.diffs, &o.pending)
	return o
}

// removeObserver moves the last observer to the place of o, so that leaving takes no search.
func (r *Replica) removeObserver(o *observer) {
	r.mu.Lock()
	defer r.mu.Unlock()

	graph := &r.receiver.graph
	last := len(r.observers) - 1
	moved := r.observers[last]
	moved.index = o.index
	r.observers[o.index] = moved
	graph.diffs[o.index] = &moved.pending

	r.observers = slices.Delete(r.observers, last, last+1)
	graph.diffs = slices.Delete(graph.diffs, last, last+1)
}

// wakeObserversLocked wakes the observers that are owed a Change.
func (r *Replica) wakeObserversLocked() {
	live := r.liveLocked()
	for _, o := range r.observers {
		if o.hasNews(live) {
			o.wake.Send()
		}
	}
}

// nextChange waits until the observer is owed a Change. If ctx or the Replica ends first,
// it returns why, with a Change that has no nodes or edges.
func (r *Replica) nextChange(ctx context.Context, o *observer) (Change, error) {
	for ctx.Err() == nil {
		news, hasNews, ended := r.look(o)
		if hasNews {
			return news.change(o.epoch, o.live), nil
		}
		if ended != nil {
			return Change{Epoch: o.epoch, Live: o.live}, ended
		}

		select {
		case <-o.wake:
		case <-r.stopped:
		case <-ctx.Done():
		}
	}
	return Change{Epoch: o.epoch, Live: o.live}, context.Cause(ctx)
}

// look takes what has happened since the observer's last look. ended is why the Replica has ended, or nil.
func (r *Replica) look(o *observer) (news diff, hasNews bool, ended error) {
	r.mu.RLock()
	defer r.mu.RUnlock()

	live := r.liveLocked()
	hasNews = o.hasNews(live)
	news = o.pending

	o.pending = diff{}
	o.hasLooked = true
	o.epoch = r.receiver.Epoch()
	o.live = live
	return news, hasNews, r.err
}
