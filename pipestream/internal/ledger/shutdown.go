package ledger

import (
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Drain starts a graceful shutdown: no more roots, other than results.
func (l *Ledger) Drain() {
	if !l.draining && l.cfg.Extension {
		l.Send(wire.Drain{})
	}
	l.draining = true
}

// Drained reports whether a shutdown has nothing left to wait for.
func (l *Ledger) Drained() bool {
	if !l.draining || l.Received.Open() > 0 {
		return false
	}
	if l.cfg.Extension {
		return l.peerDraining && l.Sent.Open() == 0
	}
	// The draft does not promise that a plain peer gives our results a status.
	return l.Sent.Open() == l.openResults
}

// PeerFinished takes note that a plain peer has ended its control stream. We
// finish the entities that the peer has sent, but can hear no more of our own.
func (l *Ledger) PeerFinished() {
	l.Drain()
	l.peerFinished = true
	for _, o := range l.openOuts() {
		if o.answers == nil {
			l.failLocally(o, errPeerFinished)
		}
	}
}

// Err returns why the connection has to close, or nil.
func (l *Ledger) Err() *wire.Error { return l.err }

// Close fails everything that is open. Only the first call counts.
func (l *Ledger) Close(err *wire.Error) {
	if l.err != nil {
		return
	}
	l.err = err
	l.outbox = nil
	l.wake = time.Time{}
	l.waiting = nil

	// Our entities and requests get their error first. Otherwise the failures
	// below could resolve one with another error, or with none.
	unresolved := l.openOuts()
	for _, o := range unresolved {
		if o.Err == nil {
			o.Err = err
		}
		o.gated = false
	}
	for sync := range l.syncs {
		l.endOutSync(sync, err)
	}

	for _, e := range l.openIns() {
		l.Fail(e, err)
	}
	for _, o := range unresolved {
		l.failLocally(o, err)
		l.tryResolve(o)
	}
}
