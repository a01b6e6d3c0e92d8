package pipestream

import (
	"context"

	"github.com/triwire/triwire/pipestream/internal/freelist"
	"github.com/triwire/triwire/pipestream/internal/place"
	"github.com/triwire/triwire/pipestream/internal/retry"
	"github.com/triwire/triwire/pipestream/internal/wait"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A documentSet is the unfinished documents of one Conn or Pool, and what they share.
// "The mutex" of a document, its trees and its parts is the carrier's.
type documentSet struct {
	carrier  carrier
	mu       wait.Locker
	waiters  *wait.Set
	payloads *payloadStore
	opts     *Options
	limits   wire.Limits
	// freeParts is the set's own, so that nothing that went to one peer passes to another.
	freeParts freelist.List[part]

	// The mutex guards these.
	roots    map[*Tree]struct{} // are the outermost trees that have not finished
	idle     wait.Queue         // has those who wait for roots to be empty
	draining *wire.Error        // is why no document may start, or nil
	closed   *wire.Error        // is why nothing may be sent, or nil
}

func newDocumentSet(c carrier, mu wait.Locker, waiters *wait.Set, payloads *payloadStore, opts *Options, limits wire.Limits) *documentSet {
	return &documentSet{
		carrier:  c,
		mu:       mu,
		waiters:  waiters,
		payloads: payloads,
		opts:     opts,
		limits:   limits,
		roots:    make(map[*Tree]struct{}),
	}
}

// update calls f with the mutex held.
func (s *documentSet) update(f func()) {
	s.mu.Lock()
	defer s.mu.FlushAndUnlock()
	f()
}

// dehydrate opens a document, which ctx governs, and returns its outermost tree.
func (s *documentSet) dehydrate(ctx context.Context, h Header, opts TreeOptions) (*Tree, error) {
	doc := &document{set: s, flatten: opts.Flatten, discard: opts.DiscardResults}
	t, err := doc.newTree(nil, h)
	if err != nil {
		return nil, err
	}
	t.origin = place.Root(ctx)
	t.retries = retry.Earlier(ctx)
	if err := s.carrier.openTree(ctx, t); err != nil {
		return nil, err
	}
	doc.cancelWith(ctx)
	return t, nil
}

// dehydrateUnseen opens a document whose outermost tree leaves no trace on the
// wire. Its parts are sent as roots, and their results still come in order.
func (s *documentSet) dehydrateUnseen(ctx context.Context) (*Tree, error) {
	doc := &document{set: s}
	t, err := doc.newTree(nil, Header{})
	if err != nil {
		return nil, err
	}
	t.unseen = true
	t.origin = place.Root(ctx)
	t.retries = retry.Earlier(ctx)
	if err := t.openFlattened(ctx); err != nil {
		return nil, err
	}
	doc.cancelWith(ctx)
	return t, nil
}

// awaitIdle waits until every document has finished. If ctx ends first, it returns how many have not.
func (s *documentSet) awaitIdle(ctx context.Context) (int, error) {
	err := s.waiters.Wait(ctx, nil, func() *wait.Queue {
		if len(s.roots) > 0 {
			return &s.idle
		}
		return nil
	})
	if err == nil {
		return 0, nil
	}
	s.mu.Lock()
	defer s.mu.FlushAndUnlock()
	return len(s.roots), err
}

// finishedLocked notes that a document's outermost tree has finished.
func (s *documentSet) finishedLocked(root *Tree) {
	delete(s.roots, root)
	s.waiters.SignalLocked(&s.idle)
}

// closeLocked stops every tree that could still get parts.
func (s *documentSet) closeLocked(fault *wire.Error) {
	s.closed = fault
	for root := range s.roots {
		root.stopLocked(fault)
	}
}
