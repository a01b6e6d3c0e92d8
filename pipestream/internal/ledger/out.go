package ledger

import (
	"time"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// An Out is an entity that we sent.
type Out struct {
	wire.Ref
	// Links go in the entity's header.
	Links wire.Links
	// Status is the processor's final one, or 0 until that comes.
	Status wire.Stat
	// Err is why the entity failed. Once the entity is Resolved, nil means success.
	Err *wire.Error
	// Digest is the processor's summary of the entity's children, once we have verified it.
	Digest *wire.Digest
	// Results are the roots that the peer sent in answer.
	Results []*In

	// Where the entity stands among the others.
	depth       uint8
	scope       *outScope
	parent      *Out
	answers     *In    // the input that it is a result of, or part of a result of
	attempt     int    // the attempt at that input from which it comes
	announcedAt uint64 // the position of its PENDING
	pausedAt    uint64 // the position of its latest RETRYING or YIELDED

	// The state of a parent.
	policy       *pb.CompletionPolicy
	children     *manifest[Out] // nil for a leaf
	childScope   *outScope
	finalsOwed   int  // the children without a final status
	unverifiable bool // we gave up on a child, so the processor's digest may differ
	sealed       bool // Seal was called

	// How far the entity has come.
	withdrawn bool // the Withdrawn event was given
	gated     bool // it waits at a gate
	resolved  bool // the Resolved event was given
	pinned    bool // a result points to it, so its record cannot be reused
	heard     bool // a status of its processor's has come
	overdue   bool // the Overdue event was given

	size         int64       // of its payload
	heldStatuses []wire.Stat // see sendOutStatus
	withdrawal   uint64      // its number among our withdrawals, or 0
	timer        timer
	syncs        []*Sync       // the checkpoints and barriers that wait for it
	advancedAt   time.Duration // see noteAdvance
}

// Resolved reports whether the event of that name has been given.
func (o *Out) Resolved() bool { return o.resolved }

// wantsResults reports whether o may yet succeed, which it may even after the
// peer has stopped its stream.
func (o *Out) wantsResults() bool {
	return o.Err == nil || (o.Err.Remote && o.Status == 0)
}

// originator is the Ledger's state for the entities that we send.
type originator struct {
	outScopes   scopeTable[outScope]
	freeScopes  []uint16 // the free IDs that were used before, in descending order
	unusedScope int      // the lowest of our scope IDs that was never used

	inFlight        int         // the unresolved leaves, results aside
	openResults     int         // the unresolved results, and parts of results
	lastSequence    uint64      // the sequence number of our latest checkpoint
	detail          wire.Detail // the frame just received, if that was a DETAIL
	unresolvedBytes int64       // the payloads of the unresolved entities
	finalsReceived  uint64      // the final statuses that the peer has given
	ping            uint64      // the sequence number of the ping that awaits its echo, or 0
	withdrawals     withdrawals

	syncs          map[*Sync]struct{} // those that are not Done
	ownCheckpoints int                // how many of them are checkpoints
	advancedAt     time.Duration      // of the roots; see noteAdvance
}

// A status does not say whose entity it is about, so the two ends keep to
// different names where they can. A client takes the odd scopes and a server the
// even ones, and in scope 0 they start half the circle apart.
const (
	clientFirstID    = 1
	serverFirstID    = 1 << 31
	clientFirstScope = 1
	serverFirstScope = 2
	scopeStride      = 2
)

func (l *Ledger) initOriginator() {
	firstID := uint32(clientFirstID)
	l.unusedScope = clientFirstScope
	if l.cfg.Server {
		firstID = serverFirstID
		l.unusedScope = serverFirstScope
	}
	if l.cfg.FirstID != 0 {
		firstID = l.cfg.FirstID
	}
	l.syncs = make(map[*Sync]struct{})
	root := &outScope{next: firstID, cursorSent: firstID}
	l.outScopes = scopeTable[outScope]{root}
}

// out returns our unresolved entity of that name, or nil.
func (l *Ledger) out(ref wire.Ref) *Out {
	if s := l.outScopes.get(ref.Scope); s != nil {
		return s.open.get(ref.ID)
	}
	return nil
}

// openOuts returns our unresolved entities in every scope.
func (l *Ledger) openOuts() []*Out {
	var open []*Out
	for _, s := range l.outScopes.all() {
		open = append(open, s.open.all()...)
	}
	return open
}
