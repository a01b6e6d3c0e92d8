package ledger

import (
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// An In is an entity that the peer sent.
type In struct {
	wire.Ref
	// Parent is nil for a root, and for a child whose parent is in doubt.
	Parent *In
	// Index counts the parent's children from 0, in the order in which they were sent.
	Index int64
	// ReplyTo is our entity that this one is a result of, or part of a result of.
	ReplyTo *Out
	// Status is our final one, or 0 until we give it.
	Status wire.Stat
	// Err is why the entity failed.
	Err *wire.Error
	// Policy is that of the entity's header, at Layer 2.
	Policy *pb.CompletionPolicy
	// Gathers is for the caller to set on a parent, if the caller has work to do
	// once the policy has passed. See the Gathered event.
	Gathers bool
	// Attempt counts the entity's pauses. Only the current attempt's results count.
	Attempt int

	// Where the entity stands among the others.
	depth       uint8
	scope       *inScope
	announcedAt uint64 // the position of its PENDING, or 0
	afterDrain  bool   // a plain peer sent it after we began to drain

	// What its header said.
	hasHeader bool
	chunked   bool
	long      bool // its payload takes turns with others
	links     wire.Links
	fault     *wire.Error // fails the entity, once its parent is known

	// The state of a parent.
	children   *manifest[In] // nil for a leaf
	childScope *inScope      // nil until we know it
	sealedAt   uint64        // the position of its seal, or 0

	// How far the entity has come.
	unparented  bool // the owner of its scope may yet adopt it; see inScope.owner
	started     bool // the Started event was given
	verified    bool // Done was called
	gated       bool // it waits at a gate
	rehydrating bool // the Gathered event was given
	pinned      bool // a result points to it, so its record cannot be reused

	results []*Out    // the roots that the current attempt has sent in answer
	syncs   []*inSync // the checkpoints and barriers that wait for it

	timer      timer // ends the wait for its header, for its parent's header, or for adoption
	patience   Patience
	stray      heapEntry[*In]
	lateParent heapEntry[*In]
}

// IsParent reports whether e stands for its children, and so is not for a handler.
func (e *In) IsParent() bool { return e.children != nil }

// Missing returns how many of a parent's children have ended without completing.
func (e *In) Missing() int64 {
	m := e.children
	return int64(m.total-m.complete) - int64(len(m.open))
}

func (e *In) isOpen() bool { return e.Status == 0 }

// processor is the Ledger's state for the entities that the peer sends.
type processor struct {
	inScopes scopeTable[inScope]

	// orphans has the children whose parent has not started yet, by that parent.
	orphans map[wire.Ref][]*In
	// plainParents has a plain peer's open parents by ID, which is all that their children name.
	plainParents map[uint32][]*In

	adoption
	// overtakenAt is the position of the latest announcement whose header has come, long entities aside.
	overtakenAt uint64

	// Totals over all scopes.
	manifestBytes   int64 // what the final statuses of open parents' children take
	peerCheckpoints int   // the peer's checkpoints that are waiting
	echoBytes       int   // what the waiting checkpoints and barriers take, with the echoes that they are owed
}

func (l *Ledger) initProcessor() {
	l.inScopes = scopeTable[inScope]{new(inScope)}
	l.orphans = make(map[wire.Ref][]*In)
	l.plainParents = make(map[uint32][]*In)
}

// Lookup returns the peer's open entity of that name, or nil.
func (l *Ledger) Lookup(ref wire.Ref) *In { return l.in(ref) }

// in returns the peer's open entity of that name, or nil.
func (l *Ledger) in(ref wire.Ref) *In {
	if s := l.inScopes.get(ref.Scope); s != nil {
		return s.open.get(ref.ID)
	}
	return nil
}

// openIns returns the peer's open entities in every scope.
func (l *Ledger) openIns() []*In {
	var open []*In
	for _, s := range l.inScopes.all() {
		open = append(open, s.open.all()...)
	}
	return open
}

// newIn starts tracking an entity of the peer's. If that entity is more than the
// peer may have open, newIn closes the connection and returns nil.
func (l *Ledger) newIn(ref wire.Ref) *In {
	l.limitStrays()
	s := l.ensureInScope(ref.Scope)
	if err := l.checkRoom(s, ref.ID); err != nil {
		l.Close(err)
		return nil
	}

	e := l.freelists.ins.Get()
	e.Ref = ref
	e.scope = s
	e.afterDrain = l.draining && !l.cfg.Extension
	s.open.add(e.ID, e)
	l.Received.Opened++

	if s.id != 0 {
		e.depth = uint8(min(1, l.cfg.Depth))
		l.markUnparented(e)
	} else if uint32(s.open.len()) > l.cfg.Entities {
		e.fault = tooManyEntities(l.cfg.Entities)
	}
	return e
}

// checkRoom returns why the peer may not open another entity, with that ID in s, or nil.
func (l *Ledger) checkRoom(s *inScope, id uint32) *wire.Error {
	if s.open.len() > 0 {
		first := s.open.oldest().id
		last := id
		if isBehind(id, first) {
			first = id
			last = s.open.newest().id
		}
		if !fits(first, last, l.cfg.Window) {
			return wire.Errorf(wire.WindowExceeded,
				"entities %d and %d of scope %d are both open, and the negotiated window is %d (Options.Window)",
				first, last, s.id, l.cfg.Window)
		}
	}
	if max(l.Received.Open(), l.unparentedCount) >= l.cfg.MaxOpen {
		return wire.Errorf(wire.WindowExceeded,
			"the peer has more than %d entities open (Options.MaxOpenEntities)", l.cfg.MaxOpen)
	}
	return nil
}
