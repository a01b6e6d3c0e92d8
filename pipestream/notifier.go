package pipestream

import (
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A notifier tells the application what happens, through Options.OnStatus, OnYield and
// Logger. It learns of things under the engine's mutex, and calls none of them with that held.
type notifier struct {
	conn   *Conn
	engine *engine

	// The engine's mutex guards these.
	statuses *statusQueue
	dropped  int64    // counts the changes that found no room
	reports  []report // are logged when the mutex is released
}

func newNotifier(c *Conn) *notifier {
	e := c.engine
	return &notifier{conn: c, engine: e, statuses: &statusQueue{onStatus: e.opts.OnStatus, log: e.log}}
}

// statusLocked queues a change for OnStatus.
func (n *notifier) statusLocked(change StatusChange) {
	if queued := n.statuses.push(change); !queued {
		n.dropped++
	}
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
