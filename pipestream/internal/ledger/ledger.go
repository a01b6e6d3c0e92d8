// Package ledger is the protocol of one PipeStream connection as a state
// machine: IDs, windows, manifests, digests, checkpoints and barriers.
//
// It has no goroutine, socket or timer. Its caller gives it a clock, and tells it the
// frames and headers that arrived, and what became of payloads. In return it
// gives bytes for the control stream, and events to act on.
//
// The end that assigns an entity's ID and sends it is its originator, and sees
// it as an [Out]. The other is its processor, and sees it as an [In]. Each end
// is both. A plain peer is one that knows the draft but not our extension.
package ledger

import (
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// Config is fixed for the life of a connection.
type Config struct {
	wire.Limits
	// Server selects the IDs and scopes that keep us apart from a client's.
	Server bool
	// Answers says that this end processes entities, and so needs IDs for results.
	Answers bool
	// MaxInFlight bounds our unresolved leaves, results aside.
	MaxInFlight int
	// MaxOpen bounds the peer's entities that we keep track of.
	MaxOpen int
	// MaxBacklog bounds the bytes of control frames that we owe the peer.
	MaxBacklog int
	// Timeout bounds each wait for something that the peer owes us at once.
	Timeout time.Duration
	// ReportAll asks for a Changed event for every status, and not only for pauses.
	ReportAll bool
	// FirstID, if not 0, is where every scope starts. Tests use it to reach the wrap.
	FirstID uint32
}

// An EventKind says what the caller has to do.
type EventKind uint8

const (
	// Started means that In's payload may be read.
	Started EventKind = iota
	// Ended means that In is final: stop its streams and its handler.
	Ended
	// Withdrawn means that Out's stream is to be reset.
	Withdrawn
	// Resolved means that Out is over, with its children and its results.
	Resolved
	// Gathered means that the parent In has passed its policy, and waits for Done or Fail.
	Gathered
	// Changed means that In or Out has the event's Stat. Results are left out.
	Changed
)

// An Event is about either In or Out.
type Event struct {
	Kind EventKind
	In   *In
	Out  *Out
	// Stat and, with YIELDED, Yield are set for Changed.
	Stat  wire.Stat
	Yield *wire.Yield
}

// Counts are the entities of one direction, parents and results included.
type Counts struct {
	Opened, Complete, Failed uint64
}

// Open returns the number that are neither complete nor failed.
func (c Counts) Open() int { return int(c.Opened - c.Complete - c.Failed) }

func (c *Counts) close(err *wire.Error) {
	if err == nil {
		c.Complete++
	} else {
		c.Failed++
	}
}

// A Ledger is not safe for concurrent use.
type Ledger struct {
	Sent, Received Counts

	cfg    Config
	outbox []byte
	events []Event
	spares spares
	err    *wire.Error

	now  func() time.Time
	wake time.Time
	// position counts statuses and announcements, to say which came first.
	position uint64

	draining, peerDraining, peerFinished bool

	originator
	processor
	gates
}

// New returns the Ledger of a connection that has exchanged capabilities.
func New(cfg Config, now func() time.Time) *Ledger {
	l := &Ledger{cfg: cfg, now: now, position: 1}
	l.initOriginator()
	l.initProcessor()
	return l
}

// Receive takes the next frame of the peer's control stream.
func (l *Ledger) Receive(f wire.Frame) {
	if l.err != nil {
		return
	}
	if s, ok := f.(wire.Status); ok {
		l.ReceiveStatus(s)
		return
	}
	l.detail = wire.Detail{}
	switch f := f.(type) {
	case wire.Detail:
		l.detail = f
	case wire.Digest:
		l.receiveDigest(f)
	case wire.Checkpoint:
		l.receiveCheckpoint(f)
	case wire.Barrier:
		l.receiveBarrier(f)
	case wire.Drain:
		l.peerDraining = true
		l.Drain()
	case wire.Capabilities:
		l.Close(wire.Errorf(wire.EntityInvalid, "CAPABILITIES came a second time"))
	}
}

// ReceiveStatus is Receive without an allocation. It has to tell whose entity a status is
// about, since the frame does not say: ours if we have one of that name that awaits its final status.
func (l *Ledger) ReceiveStatus(s wire.Status) {
	if l.err != nil {
		return
	}
	l.position++
	o, detail := l.out(s.Ref), l.detail
	l.detail = wire.Detail{}
	switch {
	case s.Stat == wire.Heartbeat:
		if s.Cursor != 0 && s.Scope == 0 && !l.isOurCursor(s.Cursor) {
			l.moveCursor(l.inScopes[0], s.Cursor)
		}
	case s.Stat != wire.Pending && o != nil && o.Status == 0:
		l.outStatus(o, s, detail)
	default:
		l.checkRepeatedFinal(s)
		l.inStatus(s)
	}
}

func (l *Ledger) receiveDigest(d wire.Digest) {
	if !l.verifyDigest(d) {
		l.sealByDigest(d.Scope)
	}
}

// Expire ends the waits that have lasted too long.
func (l *Ledger) Expire() {
	if l.wake.IsZero() || l.now().Before(l.wake) {
		return
	}
	l.wake = time.Time{}
	for _, s := range l.inScopes.all() {
		l.expireIn(s)
	}
	for _, s := range l.outScopes.all() {
		l.expireOut(s)
	}
}

// Wake returns when Expire should next be called, or the zero time.
func (l *Ledger) Wake() time.Time { return l.wake }

// after returns a deadline, for which the Ledger will wake.
func (l *Ledger) after(d time.Duration) time.Time {
	deadline := l.now().Add(d)
	l.wakeAt(deadline)
	return deadline
}

func (l *Ledger) wakeAt(t time.Time) {
	if l.wake.IsZero() || t.Before(l.wake) {
		l.wake = t
	}
}

// due reports whether a deadline has passed. If not, the Ledger will wake for it.
func (l *Ledger) due(deadline time.Time) bool {
	if deadline.IsZero() {
		return false
	}
	if l.now().Before(deadline) {
		l.wakeAt(deadline)
		return false
	}
	return true
}

// HasOutput reports whether there are bytes for the control stream.
func (l *Ledger) HasOutput() bool { return len(l.outbox) > 0 }

// TakeOutput returns the bytes for the control stream, and reuses spare.
func (l *Ledger) TakeOutput(spare []byte) []byte {
	out := l.outbox
	l.outbox = spare[:0]
	return out
}

// TakeEvents returns the events since the last call, and reuses spare.
func (l *Ledger) TakeEvents(spare []Event) []Event {
	clear(spare)
	events := l.events
	l.events = spare[:0]
	return events
}

// Send queues a frame for the control stream.
func (l *Ledger) Send(f wire.Frame) {
	if l.err == nil {
		l.outbox = f.Append(l.outbox)
	}
}

func (l *Ledger) sendStatus(ref wire.Ref, depth uint8, stat wire.Stat) {
	if l.err == nil {
		l.outbox = wire.Status{Ref: ref, Depth: depth, Stat: stat}.Append(l.outbox)
	}
}

// CheckBacklog closes the connection if the peer has stopped reading its control stream.
func (l *Ledger) CheckBacklog() {
	if len(l.outbox)+l.echoBytes > l.cfg.MaxBacklog {
		l.Close(wire.Errorf(wire.ControlReset,
			"the control frames owed to the peer are above the limit of %d bytes (Options.MaxControlBytes)", l.cfg.MaxBacklog))
	}
}

// Drain starts a graceful shutdown: no more roots, other than results.
func (l *Ledger) Drain() {
	if !l.draining && l.cfg.Extension {
		l.Send(wire.Drain{})
	}
	l.draining = true
}

// Drained reports whether a shutdown has nothing left to wait for. A plain
// peer's word on our results is not waited for, as the draft does not promise it.
func (l *Ledger) Drained() bool {
	if !l.draining || l.Received.Open() > 0 {
		return false
	}
	if l.cfg.Extension {
		return l.peerDraining && l.Sent.Open() == 0
	}
	return l.Sent.Open() == l.openResults
}

// PeerFinished takes note that a plain peer has ended its control stream. We
// finish what it has sent, but can hear no more of what we have.
func (l *Ledger) PeerFinished() {
	l.Drain()
	l.peerFinished = true
	for _, o := range l.openOuts() {
		if o.answers == nil {
			l.writeOff(o, errPeerFinished)
		}
	}
}

var errPeerFinished = wire.Errorf(wire.ControlReset, "the peer has ended the control stream, and can give no final status")

// Err returns why the connection has to close, or nil.
func (l *Ledger) Err() *wire.Error { return l.err }

// Close fails everything that is open. Only the first call counts.
func (l *Ledger) Close(err *wire.Error) {
	if l.err != nil {
		return
	}
	l.err, l.outbox, l.wake, l.waiting = err, nil, time.Time{}, nil
	unresolved := l.openOuts()
	for _, o := range unresolved {
		if o.Err == nil {
			o.Err = err
		}
		o.gated = false
	}
	for _, s := range l.outScopes.all() {
		for _, sync := range s.syncs {
			sync.Done, sync.Err = true, err
		}
		s.syncs = nil
	}
	for _, e := range l.openIns() {
		l.Fail(e, err)
	}
	for _, o := range unresolved {
		l.writeOff(o, err)
		l.settle(o)
	}
}
