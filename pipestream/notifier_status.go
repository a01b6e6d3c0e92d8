package pipestream

import (
	"log/slog"
	"sync"

	"github.com/triwire/triwire/internal/guard"
)

// maxWaitingChanges bounds the statuses that wait for Options.OnStatus.
const maxWaitingChanges = 64 << 10

// A statusQueue calls Options.OnStatus in order, on one goroutine at a time. It is safe for concurrent
// use. The connections of a Pool share one, since a part's statuses may come from several of them.
type statusQueue struct {
	onStatus func(StatusChange) // may be nil
	log      *slog.Logger
	// batch has been taken from changes, and belongs to the goroutine that calls onStatus.
	batch []StatusChange

	mu         sync.Mutex // guards the fields below, and no other is taken while it is held
	changes    []StatusChange
	delivering bool // a goroutine is calling onStatus
}

// push queues a change, and reports false if it had to drop that for lack of room.
func (q *statusQueue) push(change StatusChange) bool {
	if q.onStatus == nil {
		return true
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.changes) == maxWaitingChanges {
		return false
	}
	q.changes = append(q.changes, change)
	if !q.delivering {
		q.delivering = true
		go q.deliver()
	}
	return true
}

// deliver calls onStatus until no change is waiting.
func (q *statusQueue) deliver() {
	deliverAll := func() {
		for {
			change, ok := q.next()
			if !ok {
				return
			}
			q.onStatus(change)
		}
	}
	// A crash may end this goroutine, so another takes over.
	guarded(q.log, "Options.OnStatus", deliverAll, func(*guard.PanicError) {
		go q.deliver()
	})
}

// next returns the oldest change. If there is none, it reports false and the delivering is over.
func (q *statusQueue) next() (StatusChange, bool) {
	if len(q.batch) == 0 {
		q.mu.Lock()
		q.batch = q.changes
		q.changes = nil
		q.delivering = len(q.batch) > 0
		more := q.delivering
		q.mu.Unlock()
		if !more {
			return StatusChange{}, false
		}
	}
	change := q.batch[0]
	q.batch = q.batch[1:]
	return change, true
}
