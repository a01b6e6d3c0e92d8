package lazilynats

import (
	"sync"

	"github.com/triwire/triwire/internal/wake"
	"github.com/triwire/triwire/lazily"
)

// opOverhead is about what an op takes in memory, beside its bytes.
const opOverhead = 128

// A backlog holds the Deltas that a producer has published and its Owner has not stored.
type backlog struct {
	maxBytes int
	wake     wake.Signal // This gets a signal for each add.

	// mu guards the fields below. The producer may hold its own lock when it takes mu.
	mu           sync.Mutex
	count        uint64 // This is the Count of the producer's latest position.
	deltas       []*lazily.Delta
	bytes        int
	needSnapshot bool // Deltas were dropped or the graph was replaced, so only a Snapshot can follow.
}

// A deltaSpan is consecutive Deltas, with their place in the history.
type deltaSpan struct {
	deltas []*lazily.Delta
	base   uint64 // This is the Count of the position before the first Delta.
}

func newBacklog(maxBytes int) *backlog {
	return &backlog{maxBytes: maxBytes, wake: wake.NewSignal()}
}

// add takes what the producer publishes, and never blocks. A nil Delta says that the
// graph was replaced.
func (b *backlog) add(d *lazily.Delta) {
	b.mu.Lock()
	defer b.mu.Unlock()

	b.count++
	if d == nil || b.needSnapshot || b.bytes > b.maxBytes {
		b.needSnapshot = true
		b.deltas = nil
		b.bytes = 0
	} else {
		b.deltas = append(b.deltas, d)
		for i := range d.Ops {
			b.bytes += opOverhead + len(d.Ops[i].Node.Value.Payload)
		}
	}

	b.wake.Send()
}

// take empties the backlog. If a Snapshot is needed, there are no Deltas.
func (b *backlog) take() (taken deltaSpan, needSnapshot bool) {
	b.mu.Lock()
	defer b.mu.Unlock()

	taken = deltaSpan{deltas: b.deltas, base: b.count - uint64(len(b.deltas))}
	needSnapshot = b.needSnapshot
	b.deltas = nil
	b.bytes = 0
	b.needSnapshot = false
	return taken, needSnapshot
}

// latestCount returns how often the producer has published.
func (b *backlog) latestCount() uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.count
}

// splitAt returns the Deltas that a Snapshot at epoch includes, and those that follow it.
func (s deltaSpan) splitAt(epoch uint64) (covered, later deltaSpan) {
	n := 0
	for n < len(s.deltas) && s.deltas[n].Epoch <= epoch {
		n++
	}
	covered = deltaSpan{deltas: s.deltas[:n], base: s.base}
	later = deltaSpan{deltas: s.deltas[n:], base: s.base + uint64(n)}
	return covered, later
}
