package ledger

import "github.com/triwire/triwire/pipestream/internal/freelist"

// freelists keeps records to be used again, since most entities are leaves that
// complete. Code that makes anything point to a leaf after the leaf has ended
// must set the leaf's pinned field.
type freelists struct {
	ins  freelist.List[In]
	outs freelist.List[Out]
}

// Reusable reports whether e has completed, and only events still point to it.
func (e *In) Reusable() bool {
	if e.isOpen() || e.Err != nil || e.IsParent() {
		return false
	}
	return !e.unparented && !e.pinned && e.ReplyTo == nil && e.Attempt == 0
}

// Reusable reports whether o has completed, and only events still point to it.
func (o *Out) Reusable() bool {
	if !o.resolved || o.Err != nil || o.children != nil {
		return false
	}
	return !o.pinned && o.answers == nil
}

// ReuseIn takes back a record that is Reusable. Unlike the Ledger's other
// methods, ReuseIn is safe for concurrent use.
func (l *Ledger) ReuseIn(e *In) {
	l.freelists.ins.Put(e)
}

// ReuseOut is like ReuseIn.
func (l *Ledger) ReuseOut(o *Out) {
	l.freelists.outs.Put(o)
}
