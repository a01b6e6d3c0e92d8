package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// HasOutput reports whether there are bytes for the control stream.
func (l *Ledger) HasOutput() bool { return len(l.outbox) > 0 }

// TakeOutput returns the bytes for the control stream, and reuses spare.
func (l *Ledger) TakeOutput(spare []byte) []byte {
	out := l.outbox
	l.outbox = spare[:0]
	return out
}

// Send queues a frame for the control stream, unless the Ledger is closed.
func (l *Ledger) Send(f wire.Frame) {
	if l.err == nil {
		l.outbox = f.Append(l.outbox)
	}
}

// sendStatus is Send for a bare status, without an allocation.
func (l *Ledger) sendStatus(ref wire.Ref, depth uint8, stat wire.Stat) {
	if l.err == nil {
		l.outbox = wire.Status{Ref: ref, Depth: depth, Stat: stat}.Append(l.outbox)
	}
}

// CheckBacklog closes the connection if the peer has stopped reading its control stream.
func (l *Ledger) CheckBacklog() {
	if len(l.outbox)+l.echoBytes > l.cfg.MaxBacklog {
		l.Close(wire.Errorf(wire.ControlReset,
			"the control frames owed to the peer are above the limit of %d bytes (Options.MaxControlBytes)",
			l.cfg.MaxBacklog))
	}
}
