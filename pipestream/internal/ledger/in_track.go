package ledger

import (
	"time"

	"github.com/triwire/triwire/pipestream/internal/roster"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// An In is an entity that the peer sent.
type In struct {
	wire.Ref
	// Parent is nil for a root, and for a child whose parent is in doubt.
	Parent *In
	// ReplyTo is our entity whose result it is, or is part of.
	ReplyTo *Out
	// Status is our final one, or 0 until we give it.
	Status wire.Stat
	// Err is why it failed.
	Err *wire.Error
	// Policy is that of its header, at Layer 2.
	Policy *pb.CompletionPolicy
	// Gathers is for the caller to set, on a parent that it has work to do for
	// once the policy has passed. See the Gathered event.
	Gathers bool
	// Attempt counts its pauses. Only the current attempt's results count.
	Attempt int
	// Place is for the caller's own record of it.
	Place roster.Place

	sibling   roster.Place // in its parent's manifest
	depth     uint8
	scope     *inScope
	announced uint64 // the position of its PENDING, or 0
	late      bool   // it turned up after we began to drain

	hasHeader, chunked bool
	links              wire.Links
	fault              *wire.Error // of its header; it fails once its parent is known

	children   *manifest[In] // nil for a leaf
	childScope *inScope      // nil until we know it
	sealedAt   uint64

	loose, started, verified, gated, rehydrating, pinned bool

	results  []*Out
	deadline time.Time // for its header, for its parent's, or for staying loose
}

// IsParent reports whether e stands for its children, and so is not for a handler.
func (e *In) IsParent() bool { return e.children != nil }

// Missing returns how many of a parent's children have ended without completing.
func (e *In) Missing() int64 {
	return int64(e.children.children-e.children.complete) - int64(e.children.open.Len())
}

func (e *In) isOpen() bool { return e.Status == 0 }

// An inScope is one of the peer's ID spaces.
type inScope struct {
	id     uint16
	open   window[In]
	over   tally  // final IDs that the cursor has not passed
	cursor uint32 // 0 until the peer sends one

	// owner is the parent whose header named this scope. Until that header and
	// the parent's PENDING have both come, entities are loose: it is not known
	// whether they belong to that parent or to the scope's previous one.
	owner *In
	loose map[uint32]*In // those that have ended

	syncs []*inSync
	held  []*In // by a checkpoint
}

type processor struct {
	inScopes    scopes[inScope]
	orphans     map[wire.Ref][]*In // by the parent that they wait for
	dehydrating map[uint32][]*In   // a plain peer's parents, by ID alone
	looseCount  int
	holds       int
	echoBytes   int
}

func (l *Ledger) initProcessor() {
	l.inScopes = scopes[inScope]{{}}
	l.orphans = make(map[wire.Ref][]*In)
	l.dehydrating = make(map[uint32][]*In)
}

func (l *Ledger) inScope(id uint16) *inScope {
	if l.inScopes.get(id) == nil {
		l.inScopes.set(id, &inScope{id: id})
	}
	return l.inScopes.get(id)
}

func (l *Ledger) in(ref wire.Ref) *In {
	if s := l.inScopes.get(ref.Scope); s != nil {
		return s.open.get(ref.ID)
	}
	return nil
}

// Lookup returns the peer's open entity of that name, or nil.
func (l *Ledger) Lookup(ref wire.Ref) *In { return l.in(ref) }

// isOver reports whether an entity that is not open is final or forgotten,
// rather than yet to come.
func (l *Ledger) isOver(ref wire.Ref) bool {
	s := l.inScopes.get(ref.Scope)
	return s != nil && (s.over.has(ref.ID) || s.cursor != 0 && isBehind(ref.ID, s.cursor))
}

func (l *Ledger) openIns() (open []*In) {
	for _, s := range l.inScopes.all() {
		open = append(open, s.open.all()...)
	}
	return open
}

// introduce starts tracking an entity. It returns nil if that closed the connection.
func (l *Ledger) introduce(ref wire.Ref) *In {
	s := l.inScope(ref.Scope)
	if s.open.len() > 0 {
		from, to := s.open.oldest().id, ref.ID
		if isBehind(to, from) {
			from, to = to, s.open.newest().id
		}
		if !fits(from, to, l.cfg.Window) {
			l.Close(wire.Errorf(wire.WindowExceeded,
				"entities %d and %d of scope %d are both open, and the negotiated window is %d (Options.Window)", from, to, s.id, l.cfg.Window))
			return nil
		}
	}
	if max(l.Received.Open(), l.looseCount) >= l.cfg.MaxOpen {
		l.Close(wire.Errorf(wire.WindowExceeded, "the peer has more than %d entities open (Options.MaxOpenEntities)", l.cfg.MaxOpen))
		return nil
	}
	e := l.spares.ins.Get()
	e.Ref, e.scope, e.late = ref, s, l.draining && !l.cfg.Extension
	s.open.add(e.ID, e)
	l.Received.Opened++
	if s.id != 0 {
		e.depth = uint8(min(1, l.cfg.Depth))
		l.loosen(e)
	} else if uint32(s.open.len()) > l.cfg.Entities {
		e.fault = tooManyEntities(l.cfg.Entities)
	}
	return e
}

// inStatus takes a status from an entity's originator.
func (l *Ledger) inStatus(status wire.Status) {
	introduces := status.Stat == wire.Pending || status.Stat == wire.Dehydrating && !l.isOver(status.Ref)
	if l.err != nil || !introduces && l.inScopes.get(status.Scope) == nil {
		return
	}
	s := l.inScope(status.Scope)
	if status.Cursor != 0 && (introduces || s.open.get(status.ID) != nil || s.over.has(status.ID)) {
		l.moveCursor(s, status.Cursor)
	}
	e := s.open.get(status.ID)
	if e == nil && introduces {
		// Its stream may have overtaken this frame, and be over already.
		if e = s.loose[status.ID]; e == nil && !s.over.has(status.ID) {
			e = l.introduce(status.Ref)
		}
	}
	if e == nil {
		return
	}
	switch status.Stat {
	case wire.Pending:
		l.announce(e, status.Depth)
	case wire.Dehydrating:
		l.announce(e, status.Depth)
		l.markParent(e)
	case wire.Sealed, wire.Rehydrating:
		l.seal(e)
	case wire.Complete:
		if e.IsParent() && !e.hasHeader && !l.cfg.Extension {
			l.forgetParent(e)
		} else if e.IsParent() {
			l.seal(e)
		}
	case wire.Failed, wire.Abandoned, wire.SkippedStat, wire.Deferred:
		l.Fail(e, wire.Errorf(wire.Canceled, "its sender withdrew it"))
	}
}

func (l *Ledger) announce(e *In, depth uint8) {
	if e.announced != 0 {
		return
	}
	if e.announced = l.position; !e.started && e.Scope != 0 {
		e.depth = max(e.depth, depth)
	}
	if e.isOpen() && !e.hasHeader {
		if e.Scope == 0 || !l.cfg.Extension {
			l.expectHeader(e)
		}
		// A peer with the extension has the stream before it announces. A plain
		// one may announce long before it sends.
		if l.cfg.Extension {
			e.deadline = l.after(l.cfg.Timeout)
		}
	}
	if owner := e.scope.owner; owner != nil && owner.announced != 0 && e.loose {
		l.adopt(owner, e)
	}
	l.claimLoose(e)
}

// moveCursor forgets what the originator has resolved.
func (l *Ledger) moveCursor(s *inScope, cursor uint32) {
	if s.cursor != 0 && !isBehind(s.cursor, cursor) {
		return
	}
	s.cursor = cursor
	for s.open.len() > 0 && isBehind(s.open.oldest().id, cursor) {
		l.finish(s.open.oldest().entity, wire.Errorf(wire.Canceled, "its sender's cursor moved past it"), false)
	}
	s.over.forget(cursor)
}

// remember notes that an ID is final, in bounded memory even if the peer never
// sends a cursor.
func (s *inScope) remember(id, window uint32) {
	// A peer that numbers in order leaves gaps only inside its window, and at the wrap.
	if uint32(len(s.over.runs)) > window+2 {
		s.over = tally{}
	}
	s.over.add(id, wire.Complete)
	if id%MaxWindow == 0 { // make room for the ID space to come round again
		floor := distance(MaxWindow, id)
		if s.over.forget(floor); s.cursor != 0 && isBehind(s.cursor, floor) {
			s.cursor = max(1, floor)
		}
	}
}

func (l *Ledger) expireIn(s *inScope) {
	l.checkInSyncs(s)
	for _, e := range s.open.all() {
		switch {
		case !e.isOpen() || !l.due(e.deadline):
		case !e.hasHeader:
			l.lose(e, wire.Errorf(wire.TimedOut, "it was announced, and its header did not come within %v (Options.Timeout)", l.cfg.Timeout))
		case l.holds > 0: // a checkpoint may be holding its parent
			e.deadline = l.after(l.cfg.Timeout)
		default:
			l.Fail(e, wire.Errorf(wire.ScopeInvalid, "the header of its parent %v did not come within %v (Options.Timeout)", e.links.Parent, l.cfg.Timeout))
		}
	}
	for _, e := range s.loose {
		if l.due(e.deadline) {
			l.unloosen(e)
		}
	}
}
