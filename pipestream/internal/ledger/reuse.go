package ledger

import "github.com/triwire/triwire/pipestream/internal/spare"

// Most entities are leaves that complete, and their records can serve again.
// Whatever comes to point to a leaf for longer than that is open has to pin it.
type spares struct {
	ins  spare.Pool[In]
	outs spare.Pool[Out]
}

// Reusable reports whether e has completed, and the Ledger has forgotten it but for its events.
func (e *In) Reusable() bool {
	return !e.isOpen() && e.Err == nil && !e.IsParent() && !e.loose && !e.pinned && e.ReplyTo == nil && e.Attempt == 0
}

// Reusable reports whether o has completed, and the Ledger has forgotten it but for its events.
func (o *Out) Reusable() bool {
	return o.resolved && o.Err == nil && o.children == nil && !o.pinned && o.answers == nil
}

// ReuseIn takes back a record that is Reusable. Unlike the rest, it is safe for concurrent use.
func (l *Ledger) ReuseIn(e *In) { l.spares.ins.Put(e) }

// ReuseOut is like ReuseIn.
func (l *Ledger) ReuseOut(o *Out) { l.spares.outs.Put(o) }
