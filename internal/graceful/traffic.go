package graceful

import (
	"sync"
	"sync/atomic"
	"time"
)

// A proxy acknowledges bytes long before the peer has them, and nothing shows
// how they move on. These bound how long they can take.
const (
	// slowestRate is 128 kbit/s, in bytes a second.
	slowestRate = 16 << 10
	// maxTransit is the time for 8 MiB, which is more than a proxy's sockets hold.
	maxTransit = (8 << 20) / slowestRate * time.Second
)

// Traffic records a connection's use, for its close to judge a peer behind a
// proxy by. The zero value is ready, and is safe for concurrent use.
type Traffic struct {
	heard   atomic.Int64
	pending atomic.Int64 // bytes that arrival does not cover yet

	mu      sync.Mutex
	arrival time.Time // when a link of slowestRate has carried all that was sent
}

// Heard records that something has come from the peer.
func (t *Traffic) Heard() {
	t.heard.Add(1)
}

// Sent records that n bytes are being written.
func (t *Traffic) Sent(n int) {
	// Most writes are spared the clock. Linger covers the bytes that are left out.
	if t.pending.Add(int64(n)) < slowestRate {
		return
	}
	transit := time.Duration(t.pending.Swap(0)) * (time.Second / slowestRate)

	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	ahead := max(t.arrival.Sub(now), 0)
	t.arrival = now.Add(min(ahead+transit, maxTransit))
}

func (t *Traffic) latestArrival() time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.arrival
}
