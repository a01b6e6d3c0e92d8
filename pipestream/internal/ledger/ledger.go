// Package ledger is the protocol of one PipeStream connection as a state
// machine: IDs, windows, manifests, digests, checkpoints and barriers.
//
// A Ledger has no goroutine, socket or timer. Its caller gives it a clock, and
// tells it the frames and headers that arrived, and what became of payloads. In
// return the Ledger gives bytes for the control stream, and events to act on.
//
// The end that assigns an entity's ID and sends it is its originator, and sees
// it as an [Out]. The other is its processor, and sees it as an [In]. Each end
// is both, and the files named out*.go and in*.go have the two roles. A plain
// peer is one that knows the draft but not our extension.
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
	// OverdueAfter, if not 0, is how long an entity of ours may go without a status before the Overdue event.
	OverdueAfter time.Duration
	// Link is nil if every wait is to end at its timeout, whatever the link carries.
	Link Link
	// MaxManifestBytes, if not 0, bounds what the manifests of the peer's open parents take.
	MaxManifestBytes int64
	// ReportAll asks for a Changed event for every status, and not only for pauses.
	ReportAll bool
	// FirstID, if not 0, is where every scope starts. Tests use it to reach the wrap.
	FirstID uint32
}

// firstPosition comes before the position of every status and announcement.
const firstPosition = 1

// A Ledger is the state of one connection. It is not safe for concurrent use.
type Ledger struct {
	Sent, Received Counts

	cfg       Config
	now       func() time.Time
	freelists freelists

	// What the caller has yet to take or to act on.
	outbox []byte
	events []Event

	// position counts the statuses that we receive and the entities that we
	// announce, to say which of two came first. A position of 0 means "not yet".
	position uint64

	// Shutdown state.
	draining     bool
	peerDraining bool
	peerFinished bool
	err          *wire.Error // why the connection is closed

	originator
	processor
	gates
	deadlines
}

// New returns the Ledger of a connection that has exchanged capabilities.
func New(cfg Config, now func() time.Time) *Ledger {
	if cfg.Link == nil {
		cfg.Link = idleLink{}
	}
	l := &Ledger{cfg: cfg, now: now, position: firstPosition}
	l.began = now()
	l.initOriginator()
	l.initProcessor()
	return l
}

// Receive takes the next frame of the peer's control stream.
func (l *Ledger) Receive(f wire.Frame) {
	if l.err != nil {
		return
	}
	if status, ok := f.(wire.Status); ok {
		l.ReceiveStatus(status)
		return
	}

	// A DETAIL explains only a status that follows it directly.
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

// ReceiveStatus is Receive without an allocation.
func (l *Ledger) ReceiveStatus(status wire.Status) {
	if l.err != nil {
		return
	}
	l.position++
	detail := l.detail
	l.detail = wire.Detail{}

	if status.Stat == wire.Heartbeat {
		l.receiveHeartbeat(status)
		return
	}

	// The frame does not say whose entity it is about. The entity is ours if we
	// have one of that name that awaits its final status.
	o := l.out(status.Ref)
	if status.Stat != wire.Pending && o != nil && o.Status == 0 {
		l.receiveOutStatus(o, status, detail)
		return
	}
	l.checkRepeatedFinal(status)
	l.receiveInStatus(status)
}

// receiveHeartbeat takes the peer's cursor of scope 0, if the heartbeat has one.
func (l *Ledger) receiveHeartbeat(status wire.Status) {
	if status.Cursor != 0 && status.Scope == 0 && !l.isOurCursor(status.Cursor) {
		l.moveCursor(l.inScopes[0], status.Cursor)
	}
}

// receiveDigest takes a SCOPE_DIGEST, which may be about either end's scope.
func (l *Ledger) receiveDigest(d wire.Digest) {
	ours := l.verifyDigest(d)
	if !ours {
		l.sealByDigest(d.Scope)
	}
}
