package lazily

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/fifo"
)

// wholeCopyLife is how long a whole Snapshot is kept after its last use, for peers that connect in a burst.
const wholeCopyLife = 2 * time.Second

// A snapshotter gets Snapshots from the Producer for a Server's senders.
type snapshotter struct {
	producer   Producer
	opts       *Options
	encoder    *encoder
	dispatcher *dispatcher

	// whole is the last whole Snapshot that was taken for the sake of a part. A timer drops it.
	whole atomic.Pointer[wholeCopy]

	// mu is held while a Snapshot is made. They are made one at a time, since each holds up the Producer.
	mu   fifo.Mutex
	busy time.Duration // This is how long the Producer has taken over Snapshots in all.
}

// A wholeCopy is a whole Snapshot, from which audiences take their parts. The snapshotter's lock guards it.
type wholeCopy struct {
	snapshot  *Snapshot
	published uint64 // The Snapshot covers at least this many calls of publish.
	expiry    *time.Timer

	wasUsed bool
	index   *snapshotIndex // This is built for the second part, since one is quicker to filter out.
}

// get returns the Snapshot for an order, and how long the Producer took over it.
func (s *snapshotter) get(ctx context.Context, order snapshotOrder) (*encodedMessage, time.Duration, error) {
	if err := s.mu.Lock(ctx); err != nil {
		return nil, 0, err
	}
	defer s.mu.Unlock()

	if cached := s.dispatcher.cachedSnapshot(order.audience); cached != nil {
		return cached, 0, nil
	}

	busyBefore := s.busy
	part, err := s.partLocked(order)
	if err != nil {
		return nil, 0, err
	}

	producerEpoch := part.Epoch
	part.Epoch = s.dispatcher.epochFor(order, producerEpoch)
	snapshot := s.encoder.share(Message{Snapshot: part}, producerEpoch)
	s.dispatcher.cacheSnapshot(order, snapshot)
	return snapshot, s.busy - busyBefore, nil
}

// partLocked returns what the audience of an order may read. The caller may change its epoch.
func (s *snapshotter) partLocked(order snapshotOrder) (*Snapshot, error) {
	read := order.audience.read
	if read == AllNodes() {
		return s.askLocked("Producer.Snapshot", s.producer.Snapshot)
	}

	// The peer's backlog has every Delta from this count on.
	published := order.published
	if read.hasPrefixes() {
		_, since, err := s.catalogLocked()
		if err != nil {
			return nil, err
		}
		published = max(published, since)
	}

	superset, err := s.supersetLocked(read, published)
	if err != nil {
		return nil, err
	}
	return read.filterSnapshot(superset), nil
}

// supersetLocked returns a Snapshot that has at least the nodes of a set,
// and covers at least that many calls of publish.
func (s *snapshotter) supersetLocked(read NodeSet, published uint64) (*Snapshot, error) {
	ids := read.included.value().unpack()
	prefixes := read.prefixes.value().unpack()
	if partial, ok := ownInterface[PartialProducer](s.producer); ok && !read.all {
		return s.askLocked("PartialProducer.SnapshotOf", func() *Snapshot {
			return partial.SnapshotOf(ids, prefixes)
		})
	}

	whole, err := s.wholeLocked(published)
	if err != nil {
		return nil, err
	}
	if read.all || !whole.wasUsed {
		whole.wasUsed = true
		return whole.snapshot, nil
	}
	if whole.index == nil {
		whole.index = newSnapshotIndex(whole.snapshot)
	}
	return whole.index.snapshotOf(ids, prefixes), nil
}

// wholeLocked returns a whole Snapshot that covers at least that many calls of publish.
// So one copy serves all the peers that were waiting when it was begun, however busy the graph.
func (s *snapshotter) wholeLocked(published uint64) (*wholeCopy, error) {
	if whole := s.whole.Load(); whole != nil && whole.published >= published {
		whole.expiry.Reset(wholeCopyLife)
		return whole, nil
	}
	s.dropWhole()

	whole := &wholeCopy{published: s.dispatcher.publishedCount()}
	var err error
	whole.snapshot, err = s.askLocked("Producer.Snapshot", s.producer.Snapshot)
	if err != nil {
		return nil, err
	}
	whole.expiry = time.AfterFunc(wholeCopyLife, func() { s.whole.CompareAndSwap(whole, nil) })
	s.whole.Store(whole)
	return whole, nil
}

// dropWhole lets go of the whole Snapshot, if there is one.
func (s *snapshotter) dropWhole() {
	if whole := s.whole.Swap(nil); whole != nil {
		whole.expiry.Stop()
	}
}

// askLocked calls a method of the Producer, and returns a shallow copy of its Snapshot.
func (s *snapshotter) askLocked(name string, method func() *Snapshot) (*Snapshot, error) {
	start := time.Now()
	var snapshot Snapshot
	err := s.opts.call(name, func() error {
		snapshot = *method() // A nil Snapshot panics here, under the guard.
		return nil
	})
	s.busy += time.Since(start)
	return &snapshot, err
}

// keyFinder returns a function that gives the key of a node, or "" if there is none.
// That is only to check nodes against set, so it knows no keys if set has no prefixes.
func (s *snapshotter) keyFinder(ctx context.Context, set NodeSet) (func(NodeID) string, error) {
	if !set.hasPrefixes() {
		return func(NodeID) string { return "" }, nil
	}
	keys, err := s.catalog(ctx)
	if err != nil {
		return nil, err
	}
	return func(id NodeID) string { return s.dispatcher.keyOf(keys, id) }, nil
}

// catalog returns the catalog of the graph. It waits for the Producer only if that has to be made.
func (s *snapshotter) catalog(ctx context.Context) (*catalog, error) {
	if keys, _ := s.dispatcher.currentCatalog(); keys != nil {
		return keys, nil
	}
	if err := s.mu.Lock(ctx); err != nil {
		return nil, err
	}
	defer s.mu.Unlock()
	keys, _, err := s.catalogLocked()
	return keys, err
}

// catalogLocked returns the catalog, and the count of publish from which Deltas are routed by it.
func (s *snapshotter) catalogLocked() (keys *catalog, since uint64, err error) {
	keys, since = s.dispatcher.currentCatalog()
	if keys != nil {
		return keys, since, nil
	}

	published := s.dispatcher.startRecording()
	defer s.dispatcher.stopRecording()
	whole, err := s.wholeLocked(published)
	if err != nil {
		return nil, 0, err
	}
	keys = newCatalog(whole.snapshot)
	return keys, s.dispatcher.adoptCatalog(keys), nil
}
