package pipestream

import (
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// maxWaitingChanges bounds the statuses that wait for Options.OnStatus.
const maxWaitingChanges = 64 << 10

// A notifier tells the application what happens, through Options.OnStatus, OnYield and
// Logger. It learns of things under the engine's mutex, and calls none of them with that held.
type notifier struct {
	conn   *Conn
	engine *engine
	// batch has been taken from changes, and belongs to the goroutine that calls OnStatus.
	batch []StatusChange

	// The engine's mutex guards these.
	changes    []StatusChange // wait for OnStatus
	delivering bool           // a goroutine is calling OnStatus
	dropped    int64          // counts the changes that found no room
	reports    []report       // are logged when the mutex is released
}

func newNotifier(c *Conn) *notifier {
	return &notifier{conn: c, engine: c.engine}
}

// statusLocked queues a change for OnStatus.
func (n *notifier) statusLocked(change StatusChange) {
	if n.engine.opts.OnStatus == nil {
		return
	}
	if len(n.changes) == maxWaitingChanges {
		n.dropped++
		return
	}
	n.changes = append(n.changes, change)
	if !n.delivering {
		n.delivering = true
		go n.deliverChanges()
	}
}

// deliverChanges calls OnStatus until no change is waiting.
func (n *notifier) deliverChanges() {
	e := n.engine
	deliverAll := func() {
		for {
			change, ok := n.nextChange()
			if !ok {
				return
			}
			e.opts.OnStatus(change)
		}
	}
	// A crash may end this goroutine, so another takes over.
	guarded(e.log, "Options.OnStatus", deliverAll, func(*guard.PanicError) {
		go n.deliverChanges()
	})
}

// nextChange returns the oldest change. If there is none, it reports false and the delivering is over.
func (n *notifier) nextChange() (StatusChange, bool) {
	if len(n.batch) == 0 {
		n.engine.mu.Lock()
		n.batch = n.changes
		n.changes = nil
		n.delivering = len(n.batch) > 0
		more := n.delivering
		n.engine.mu.Unlock()
		if !more {
			return StatusChange{}, false
		}
	}
	change := n.batch[0]
	n.batch = n.batch[1:]
	return change, true
}

// pausedLocked calls OnYield for an entity that the peer has paused. y is nil if the pause is for
// a retry. One call runs at a time for an entity, and only its latest pause waits for that to end.
func (n *notifier) pausedLocked(o *outbound, y *wire.Yield) {
	if o.notifying {
		o.nextYield = y
		return
	}
	if y == nil || n.engine.opts.OnYield == nil {
		return
	}
	o.notifying = true
	go n.callOnYield(o, y)
}

func (n *notifier) callOnYield(o *outbound, y *wire.Yield) {
	e := n.engine
	defer e.update(func() {
		next := o.nextYield
		o.nextYield = nil
		o.notifying = false
		n.pausedLocked(o, next)
	})

	yielded := Yielded{ID: exportID(o.rec.Ref), Input: o.header, Reason: YieldReason(y.Reason), Token: y.Token}
	// Another implementation's token may be anything.
	var token pb.YieldToken
	if err := proto.Unmarshal(y.Token, &token); err == nil {
		yielded.At = decodeStoppingPoint(token.Validation, nil)
	}

	guarded(e.log, "Options.OnYield", func() {
		e.opts.OnYield(e.ctx, n.conn, yielded)
	}, func(crash *guard.PanicError) {
		o.withdraw(canceled(crash))
	})
}
