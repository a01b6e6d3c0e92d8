package ledger

import (
	"cmp"
	"slices"
	"time"

	"github.com/triwire/triwire/pipestream/internal/roster"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// An Out is an entity that we sent.
type Out struct {
	wire.Ref
	// Links go in its header.
	Links wire.Links
	// Status is the processor's final one, or 0 until that comes.
	Status wire.Stat
	// Err is why it failed. Once it is Resolved, nil means success.
	Err *wire.Error
	// Digest is the processor's summary of its children, once we have verified it.
	Digest *wire.Digest
	// Results are the roots that the peer sent in answer.
	Results []*In
	// Place is for the caller's own record of it.
	Place roster.Place

	sibling   roster.Place // in its parent's manifest
	depth     uint8
	scope     *outScope
	parent    *Out
	answers   *In // the input whose result it is, or is part of
	attempt   int // of answers
	announced uint64
	pausedAt  uint64 // the position of its latest RETRYING or YIELDED
	policy    *pb.CompletionPolicy

	children     *manifest[Out] // nil for a leaf
	childScope   *outScope
	finalsOwed   int  // children without a final status
	unverifiable bool // we gave up on a child, so the processor's digest may differ

	sealed, withdrawn, gated, resolved, pinned bool

	held     []wire.Stat // statuses that would be mistaken for a processor's just now
	deadline time.Time   // for those to go, or for the answer to a withdrawal
}

// An outScope is one of our ID spaces. It outlives the parent that uses it, and
// its numbering goes on, so that a stale stream cannot pass for a new one.
type outScope struct {
	id         uint16
	last       uint32 // assigned, or 0
	next       uint32
	open       window[Out]
	finals     tally // from the cursor on
	cursorSent uint32
	owner      *Out
	syncs      []*Sync
}

// cursor is the oldest unresolved ID, or the next if there is none.
func (s *outScope) cursor() uint32 {
	if s.open.len() == 0 {
		return s.next
	}
	return s.open.oldest().id
}

type originator struct {
	outScopes   scopes[outScope]
	freeScopes  []uint16 // used before, in descending order
	freshScope  int      // the lowest never used
	inFlight    int
	openResults int
	checkpoints uint64
	detail      wire.Detail // the frame just received, if it was one
}

// The two ends keep to different IDs and scopes where they can, because a
// status does not say whose entity it is about.
func (l *Ledger) initOriginator() {
	first := uint32(1)
	if l.freshScope = 1; l.cfg.Server {
		first, l.freshScope = 1<<31, 2
	}
	first = cmp.Or(l.cfg.FirstID, first)
	l.outScopes = scopes[outScope]{{next: first, cursorSent: first}}
}

func (l *Ledger) out(ref wire.Ref) *Out {
	if s := l.outScopes.get(ref.Scope); s != nil {
		return s.open.get(ref.ID)
	}
	return nil
}

// A Plan describes an entity that is yet to be sent.
type Plan struct {
	// Parent is nil for a root.
	Parent *Out
	// Answers is the input that it is a result of, or part of a result of.
	Answers *In
	// IsParent says that it will have children.
	IsParent bool
	// Attempt is the one of Answers that it comes from.
	Attempt int
	// Policy is that of its header.
	Policy *pb.CompletionPolicy
}

// CanNest reports whether parent, or the connection if that is nil, can have a
// child that is a parent with a scope of its own.
func (l *Ledger) CanNest(parent *Out) bool {
	if parent == nil {
		return l.cfg.Depth >= 1
	}
	return int(parent.depth)+2 <= l.cfg.Depth && l.hasFreeScope()
}

// CanOpen reports whether Open may be called now. With an error it never may.
func (l *Ledger) CanOpen(p Plan) (bool, *wire.Error) {
	if err := l.checkPlan(p); err != nil {
		return false, err
	}
	s, size := l.scopeFor(p), l.cfg.Window
	l.skipPeerIDs(s)
	if s.id == 0 && p.Answers == nil && l.cfg.Answers {
		// If both ends filled their windows with work, neither could answer.
		size = (size + 1) / 2
	}
	if s.id == 0 && p.Parent != nil && (!fits(p.Parent.ID, s.next, size) || l.cfg.Entities == 1) {
		return false, wire.Errorf(wire.WindowExceeded,
			"without scopes a parent and its parts share one window, and it has no room for another (Options.Window)")
	}
	return fits(s.cursor(), s.next, size) &&
		(s.id != 0 || uint32(s.open.len()) < l.cfg.Entities) &&
		(!p.IsParent || l.cfg.Depth == 0 || l.hasFreeScope()) &&
		(p.Answers != nil || !s.holds(p.Parent) && (p.IsParent || l.inFlight < l.cfg.MaxInFlight)), nil
}

// skipPeerIDs passes over names that the peer has open, as happens once the two
// numberings have drifted into each other. A tree and a result of one name would
// each hold back the seal that the other is waiting for. A plain peer may expect
// IDs without gaps, and sends no trees as results.
func (l *Ledger) skipPeerIDs(s *outScope) {
	for l.cfg.Extension && l.in(wire.Ref{Scope: s.id, ID: s.next}) != nil {
		s.next = nextID(s.next)
	}
}

func (l *Ledger) checkPlan(p Plan) *wire.Error {
	switch parent := p.Parent; {
	case l.err != nil:
		return l.err
	case p.Policy != nil && l.cfg.Layer < 2:
		return l.cfg.Need(2, "a policy")
	case p.Answers != nil && (p.Answers.Status != 0 || p.Attempt != p.Answers.Attempt):
		return wire.Errorf(wire.Canceled, "the input has already ended")
	case parent == nil && p.Answers == nil && l.draining:
		return wire.Errorf(wire.Draining, "the connection is shutting down")
	case p.Answers == nil && l.peerFinished:
		return errPeerFinished
	case parent == nil:
		return nil
	case parent.Err != nil:
		return parent.Err
	case parent.sealed:
		return wire.Errorf(wire.ScopeInvalid, "the tree is sealed")
	case parent.children.children >= uint64(l.cfg.Entities):
		return tooManyEntities(l.cfg.Entities)
	case !p.IsParent || l.CanNest(parent):
		return nil
	}
	return cmp.Or(l.cfg.CheckDepth(int(p.Parent.depth)+2), wire.Errorf(wire.ScopeInvalid, "every scope ID is in use"))
}

func tooManyEntities(limit uint32) *wire.Error {
	return wire.Errorf(wire.EntityTooLarge, "the scope has reached the negotiated limit of %d entities (Options.MaxEntitiesPerScope)", limit)
}

func (l *Ledger) scopeFor(p Plan) *outScope {
	if p.Parent != nil {
		return p.Parent.childScope
	}
	return l.outScopes[0]
}

// Open assigns an ID and announces the entity. CanOpen must have allowed it.
func (l *Ledger) Open(p Plan) *Out {
	s := l.scopeFor(p)
	l.position++
	o := l.spares.outs.Get()
	o.Ref, o.scope, o.announced = wire.Ref{Scope: s.id, ID: s.next}, s, l.position
	o.parent, o.answers, o.attempt, o.policy = p.Parent, p.Answers, p.Attempt, p.Policy
	l.changed(o, wire.Status{Stat: wire.Pending})
	s.open.add(o.ID, o)
	s.last, s.next = o.ID, nextID(o.ID)
	l.Sent.Opened++
	l.countOpen(o.answers, p.IsParent, +1)

	switch parent := p.Parent; {
	case parent != nil:
		o.Links.Parent, o.Links.ParentScoped = parent.Ref, true
		if s.id != 0 {
			o.depth = parent.depth + 1
		}
		parent.children.add(&o.sibling, o)
		parent.finalsOwed++
	case p.Answers != nil:
		o.Links.ReplyTo = p.Answers.Ref
		p.Answers.results, p.Answers.pinned = append(p.Answers.results, o), true
	}

	l.outbox = wire.Status{Ref: o.Ref, Depth: o.depth, Stat: wire.Pending, Cursor: s.newCursor()}.Append(l.outbox)
	if p.IsParent {
		o.children, o.childScope = new(manifest[Out]), l.takeScope(o)
		o.Links.IsParent, o.Links.ChildScope = true, o.childScope.id
		l.tell(o, wire.Dehydrating)
	}
	return o
}

func (l *Ledger) countOpen(answers *In, isParent bool, delta int) {
	if answers != nil {
		l.openResults += delta
	} else if !isParent {
		l.inFlight += delta
	}
}

// newCursor returns the cursor if the peer has yet to hear of it, or else 0.
func (s *outScope) newCursor() uint32 {
	if s.cursor() == s.cursorSent {
		return 0
	}
	s.cursorSent = s.cursor()
	return s.cursorSent
}

// Heartbeat shows the peer that we are alive, and lets it forget what is resolved.
func (l *Ledger) Heartbeat() {
	l.Send(wire.Status{Ref: wire.Ref{ID: wire.ConnectionLevel}, Cursor: l.outScopes[0].newCursor()})
}

// isOurCursor recognises a plain peer that reports how far it is with our IDs.
func (l *Ledger) isOurCursor(cursor uint32) bool {
	root := l.outScopes[0]
	return !l.cfg.Extension && root.last != 0 && distance(cursor, root.next) <= l.cfg.Window
}

// WaitsForResult reports whether what holds up the cursor of scope 0 is a
// result that a handler is still writing.
func (l *Ledger) WaitsForResult() bool {
	root := l.outScopes[0]
	return root.open.len() > 0 && root.open.oldest().entity.answers != nil && root.open.oldest().entity.answers.Status == 0
}

// Seal says that a parent has all its children.
func (l *Ledger) Seal(o *Out) {
	if o.sealed {
		return
	}
	if o.sealed = true; o.Status == 0 && !o.withdrawn {
		l.tell(o, wire.Sealed)
	}
	l.settle(o)
}

// tell sends a status as o's originator. While the peer has an open entity of
// the same name, it would take the status to be about that, so it has to wait.
func (l *Ledger) tell(o *Out, stat wire.Stat) {
	if l.in(o.Ref) != nil {
		o.held = append(o.held, stat)
		if l.cfg.Extension { // we took the name at the same moment, and it may be holding too
			o.deadline = l.after(l.cfg.Timeout)
		}
		return
	}
	l.sendStatus(o.Ref, o.depth, stat)
}

// tellHeld sends what waited for the peer's entity of this name to end.
func (l *Ledger) tellHeld(ref wire.Ref) {
	if o := l.out(ref); o != nil && o.Status == 0 {
		for _, stat := range o.held {
			l.sendStatus(o.Ref, o.depth, stat)
		}
		if o.held = nil; !o.withdrawn {
			o.deadline = time.Time{}
		}
	}
}

func (l *Ledger) hasFreeScope() bool { return len(l.freeScopes) > 0 || l.freshScope <= wire.MaxScope }

// takeScope gives a parent the lowest free scope, or scope 0 where scopes cannot nest.
func (l *Ledger) takeScope(owner *Out) *outScope {
	if l.cfg.Depth == 0 {
		return l.outScopes[0]
	}
	var s *outScope
	if n := len(l.freeScopes); n > 0 {
		s, l.freeScopes = l.outScopes[l.freeScopes[n-1]], l.freeScopes[:n-1]
	} else {
		s = &outScope{id: uint16(l.freshScope), next: cmp.Or(l.cfg.FirstID, 1)}
		l.outScopes.set(s.id, s)
		l.freshScope += 2
	}
	s.owner, s.cursorSent = owner, 0
	return s
}

func (l *Ledger) freeScope(s *outScope) {
	if s.id == 0 {
		return
	}
	s.owner = nil
	i, _ := slices.BinarySearchFunc(l.freeScopes, s.id, func(a, b uint16) int { return cmp.Compare(b, a) })
	l.freeScopes = slices.Insert(l.freeScopes, i, s.id)
}
