package graph

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/keytree"
)

// A Remote makes the nodes of a replica the inputs of a graph, through [Mirror] and
// [MirrorAll]. It goes by keys, so a producer may restart and number its nodes anew.
//
// Each Delta is one batch of the graph, over all the Remote's mirrors. If the graph is
// slower than the producer, one batch has several Deltas, but never a part of one.
type Remote struct {
	g *Graph

	// g.mu guards the fields below. They have the replica as of its last Change, which
	// the Replica itself may be ahead of.
	nodes  map[lazily.NodeID]*remoteNode // These are the ones that have keys.
	keys   keytree.Tree[*remoteNode]
	isLive bool

	liveness    *node            // This trigger fires when isLive changes.
	triggers    map[string]*node // Each fires when what has its key changes.
	collections map[string][]mirroredCollection
}

// A remoteNode is a node of the replica.
type remoteNode struct {
	lazily.Node
	stale bool
}

// A mirroredCollection is a Collection of any type that a Remote sets.
type mirroredCollection interface {
	mirrorLocked(r *Remote, key string)
	isDisposedLocked() bool
}

// Follow returns a Remote that has what replica has now, and keeps up with it until ctx
// or the replica ends. While the replica is cut off, and after that end, the mirrors keep
// their last values, and [Remote.Live] is false. If the replica ends by a fault,
// [Options.OnError] is told.
func Follow(ctx context.Context, s Scope, replica *lazily.Replica) *Remote {
	r := &Remote{
		nodes:       make(map[lazily.NodeID]*remoteNode),
		triggers:    make(map[string]*node),
		collections: make(map[string][]mirroredCollection),
	}

	// The caller applies the first Change, since it may be inside a batch.
	ctx, stop := context.WithCancel(ctx)
	first := make(chan lazily.Change, 1)
	started := make(chan struct{})
	defer close(started)
	go func() {
		defer stop()
		r.follow(ctx, replica, first, started)
	}()

	change := <-first
	inScope(s, func(g *Graph) {
		r.g = g
		r.liveness = g.newTriggerLocked("")
		r.applyLocked(change)
		g.onRollbackLocked(stop)
	})
	return r
}

// follow hands the first Change over, and applies the rest once started is closed.
func (r *Remote) follow(ctx context.Context, replica *lazily.Replica, first chan<- lazily.Change, started <-chan struct{}) {
	isFirst := true
	for change, err := range replica.Changes(ctx) {
		if isFirst {
			isFirst = false
			first <- change
			<-started
			if r.g == nil {
				return // The Scope was one that cannot be used.
			}
		} else if err == nil {
			r.inBatch(func() { r.applyLocked(change) })
		}

		if err != nil {
			isFault := ctx.Err() == nil && !errors.Is(err, lazily.ErrClosed)
			r.inBatch(func() { r.endLocked(err, isFault) })
		}
	}
}

// inBatch runs f as a batch. A callback that panics or ends its goroutine must not end the Remote.
func (r *Remote) inBatch(f func()) {
	// Only OnError and subscribers can make this fail, and then there is nobody to tell.
	_ = guard.Isolate("a callback of the Graph", func() error {
		inScope(r.g, func(*Graph) { f() })
		return nil
	})
}

func (r *Remote) endLocked(cause error, isFault bool) {
	r.setLiveLocked(false)
	if isFault {
		r.g.tellLocked(r.liveness, &Error{Err: cause})
	}
}

// Live tells a computation whether the mirrors are up to date, as [lazily.Change] has it.
// It changes in the same batch as the values that a new connection brings.
func (r *Remote) Live(t *Tracker) bool {
	t.read(r.liveness)
	return r.isLive
}

func (r *Remote) setLiveLocked(live bool) {
	if live != r.isLive {
		r.isLive = live
		r.liveness.fire()
	}
}

// applyLocked takes in a whole Change before it tells any mirror, since a key may have
// moved from one ID to another.
func (r *Remote) applyLocked(change lazily.Change) {
	changed := make(map[string]struct{})
	for _, n := range change.Removed {
		r.removeLocked(n.ID, changed)
	}
	for _, n := range slices.Concat(change.Added, change.Changed) {
		r.storeLocked(n, changed)
	}
	for _, id := range change.Stale {
		if n := r.nodes[id]; n != nil {
			n.stale = true
			changed[n.Key] = struct{}{}
		}
	}

	r.setLiveLocked(change.Live)
	for _, key := range slices.Sorted(maps.Keys(changed)) {
		r.fireLocked(key)
		r.updateCollectionsLocked(key)
	}
}

// removeLocked forgets the node id, and adds its key to changed.
func (r *Remote) removeLocked(id lazily.NodeID, changed map[string]struct{}) {
	if n := r.nodes[id]; n != nil {
		delete(r.nodes, id)
		r.keys.Remove(n.Key, n)
		changed[n.Key] = struct{}{}
	}
}

// storeLocked puts n in place of the node with its ID, and adds the keys of both to changed.
func (r *Remote) storeLocked(n lazily.Node, changed map[string]struct{}) {
	if old := r.nodes[n.ID]; old != nil && old.Key == n.Key {
		*old = remoteNode{Node: n}
		changed[n.Key] = struct{}{}
		return
	}

	r.removeLocked(n.ID, changed)
	if n.Key != "" {
		stored := &remoteNode{Node: n}
		r.nodes[n.ID] = stored
		r.keys.Add(n.Key, stored)
		changed[n.Key] = struct{}{}
	}
}

// readKey makes a computation depend on whatever has key, now or later.
func (r *Remote) readKey(t *Tracker, key string) {
	t.checkGraph(r.g)
	trigger := r.triggers[key]
	if trigger == nil {
		trigger = r.g.newTriggerLocked(key)
		r.triggers[key] = trigger
	}
	t.read(trigger)
}

func (r *Remote) fireLocked(key string) {
	trigger := r.triggers[key]
	if trigger == nil {
		return
	}
	if len(trigger.dependents) == 0 {
		delete(r.triggers, key)
		return
	}
	trigger.fire()
}

// updateCollectionsLocked tells the collections at each prefix of key that it has changed.
func (r *Remote) updateCollectionsLocked(key string) {
	for prefix := key; prefix != ""; {
		prefix = prefix[:max(strings.LastIndexByte(prefix, '/'), 0)]
		collections := slices.DeleteFunc(r.collections[prefix], mirroredCollection.isDisposedLocked)
		if len(collections) == 0 {
			delete(r.collections, prefix)
			continue
		}

		r.collections[prefix] = collections
		for _, c := range collections {
			c.mirrorLocked(r, key)
		}
	}
}
