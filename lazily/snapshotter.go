package lazily

import (
	"context"
	"time"

	"github.com/triwire/triwire/internal/fifo"
)

// A snapshotter gets Snapshots from the Producer for a Server's senders.
type snapshotter struct {
	producer   Producer
	opts       *Options
	encoder    *encoder
	dispatcher *dispatcher

	// mu is held while a Snapshot is made. They are made one at a time, since each holds up the Producer.
	mu fifo.Mutex
}

// get returns the current Snapshot for an audience, and how long the Producer took over it.
func (s *snapshotter) get(ctx context.Context, a *audience) (*encodedMessage, time.Duration, error) {
	if err := s.mu.Lock(ctx); err != nil {
		return nil, 0, err
	}
	defer s.mu.Unlock()

	cached, published := s.dispatcher.cachedSnapshot(a)
	if cached != nil {
		return cached, 0, nil
	}

	start := time.Now()
	var whole Snapshot
	err := s.opts.call("Producer.Snapshot", func() error {
		whole = *s.producer.Snapshot() // A nil Snapshot panics here, under the guard.
		return nil
	})
	if err != nil {
		return nil, 0, err
	}
	took := time.Since(start)

	// Filtering under the lock means that only one whole graph is held at a time.
	snapshot := s.encoder.share(Message{Snapshot: &whole}, a.read)
	snapshot.message()
	s.dispatcher.cacheSnapshot(a, snapshot, published)
	return snapshot, took, nil
}
