package pipestream

import (
	"github.com/triwire/triwire/pipestream/internal/ledger"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Status is a stage in the life of an entity.
type Status uint8

// The statuses of section 6.2.2 of the draft.
const (
	StatusPending Status = iota + 1
	StatusProcessing
	StatusComplete
	StatusFailed
	StatusCheckpoint
	StatusDehydrating
	StatusRehydrating
	StatusYielded
	StatusDeferred
	StatusRetrying
	StatusSkipped
	StatusAbandoned
)

// String returns the draft's name, such as "COMPLETE".
func (s Status) String() string { return wire.Stat(s).String() }

// A StatusChange is what [Options.OnStatus] is told.
type StatusChange struct {
	ID ID
	// Received says that the peer sent the entity. Otherwise this end did.
	Received bool
	Status   Status
	// Header is zero for an entity that was only announced. It must not be modified.
	Header Header
	// Err is set with a final status other than StatusComplete.
	Err error
}

const maxWaitingChanges = 64 << 10

// A statusQueue holds changes for OnStatus, which must not run with the connection locked.
type statusQueue struct {
	waiting []StatusChange
	running bool
	dropped int64
}

func (c *Conn) changed(e ledger.Event) {
	change := StatusChange{Status: Status(e.Stat), Received: e.In != nil}
	var ref wire.Ref
	var fault *wire.Error
	if e.In != nil {
		ref, fault = e.In.Ref, e.In.Err
		if in := c.inboundOf(e.In); in != nil {
			change.Header = in.entity.Header
		}
	} else {
		o := c.outboundOf(e.Out)
		if ref, fault, change.Header = e.Out.Ref, e.Out.Err, o.header; e.Stat.Pauses() {
			o.dropVoidReplies()
			c.notifyYield(o, e.Yield)
		}
	}
	if change.ID = exportID(ref); e.Stat.Final() {
		change.Err = entityError(ref, fault)
	}
	switch q := &c.changes; {
	case c.opts.OnStatus == nil:
	case len(q.waiting) == maxWaitingChanges:
		q.dropped++
	default:
		if q.waiting = append(q.waiting, change); !q.running {
			q.running = true
			go c.deliverChanges()
		}
	}
}

func (c *Conn) deliverChanges() {
	for {
		c.mu.Lock()
		batch := c.changes.waiting
		c.changes.waiting, c.changes.running = nil, len(batch) > 0
		c.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for _, change := range batch {
			guard(c.log, func() { c.opts.OnStatus(change) }, func(*wire.Error) {})
		}
	}
}
