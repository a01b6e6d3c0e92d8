package ledger

import (
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A Plan describes an entity that is yet to be sent.
type Plan struct {
	// Parent is nil for a root.
	Parent *Out
	// Answers is the input that the entity is a result of, or part of a result of.
	Answers *In
	// IsParent says that the entity will have children.
	IsParent bool
	// Attempt is the attempt at Answers from which the entity comes.
	Attempt int
	// Size is that of the entity's payload.
	Size int64
	// Policy is that of the entity's header.
	Policy *pb.CompletionPolicy
}

// CanNest reports whether parent, or the connection if parent is nil, can have a
// child that is a parent with a scope of its own.
func (l *Ledger) CanNest(parent *Out) bool {
	if parent == nil {
		return l.cfg.Depth >= 1
	}
	return parent.grandchildDepth() <= l.cfg.Depth && l.hasFreeScope()
}

func (o *Out) grandchildDepth() int { return int(o.depth) + 2 }

// CanOpen reports whether Open may be called now. An error means that waiting
// would not help.
func (l *Ledger) CanOpen(p Plan) (bool, *wire.Error) {
	if err := l.checkPlan(p); err != nil {
		return false, err
	}
	s := l.scopeUnder(p.Parent)
	l.skipPeerIDs(s)
	isResult := p.Answers != nil

	window := l.cfg.Window
	if s.id == 0 && !isResult && l.cfg.Answers {
		// If both ends filled their windows with work, neither could answer.
		window = (window + 1) / 2
	}
	if s.id == 0 && p.Parent != nil {
		// The parent stays in the window until its last child is resolved.
		if !fits(p.Parent.ID, s.next, window) || l.cfg.Entities == 1 {
			return false, wire.Errorf(wire.WindowExceeded,
				"without scopes a parent and its parts share one window, and it has no room for another (Options.Window)")
		}
	}

	if !fits(s.cursor(), s.next, window) {
		return false, nil
	}
	if s.id == 0 && uint32(s.open.len()) >= l.cfg.Entities {
		return false, nil
	}
	needsScope := p.IsParent && l.cfg.Depth > 0
	if needsScope && !l.hasFreeScope() {
		return false, nil
	}

	// Neither checkpoints nor MaxInFlight hold back a result.
	if isResult {
		return true, nil
	}
	if s.holds(p.Parent) {
		return false, nil
	}
	return p.IsParent || l.HasRoomInFlight(), nil
}

// HasRoomInFlight reports whether Config.MaxInFlight allows another leaf.
func (l *Ledger) HasRoomInFlight() bool {
	return l.inFlight < l.cfg.MaxInFlight
}

// skipPeerIDs passes over names that the peer has open, as happens once the two
// numberings have drifted into each other. A tree and a result of one name would
// each hold back the seal that the other is waiting for.
func (l *Ledger) skipPeerIDs(s *outScope) {
	if !l.cfg.Extension {
		return // A plain peer may expect IDs without gaps, and sends no trees as results.
	}
	for l.in(wire.Ref{Scope: s.id, ID: s.next}) != nil {
		s.next = nextID(s.next)
	}
}

// checkPlan returns why p can never be opened, or nil.
func (l *Ledger) checkPlan(p Plan) *wire.Error {
	if l.err != nil {
		return l.err
	}
	if p.Policy != nil && l.cfg.Layer < 2 {
		return l.cfg.Need(2, "a policy")
	}

	parent := p.Parent
	if input := p.Answers; input != nil {
		if !input.isOpen() || p.Attempt != input.Attempt {
			return wire.Errorf(wire.Canceled, "the input has already ended")
		}
	} else {
		if parent == nil && l.draining {
			return wire.Errorf(wire.Draining, "the connection is shutting down")
		}
		if l.peerFinished {
			return errPeerFinished
		}
	}
	if parent == nil {
		return nil
	}

	if parent.Err != nil {
		return parent.Err
	}
	if parent.sealed {
		return wire.Errorf(wire.ScopeInvalid, "the tree is sealed")
	}
	if parent.children.total >= uint64(l.cfg.Entities) {
		return tooManyEntities(l.cfg.Entities)
	}
	if p.IsParent {
		if err := l.cfg.CheckDepth(parent.grandchildDepth()); err != nil {
			return err
		}
		if !l.hasFreeScope() {
			return wire.Errorf(wire.ScopeInvalid, "every scope ID is in use")
		}
	}
	return nil
}

// Open assigns an ID and announces the entity. CanOpen must have allowed p.
func (l *Ledger) Open(p Plan) *Out {
	s := l.scopeUnder(p.Parent)
	l.position++

	o := l.freelists.outs.Get()
	o.Ref = wire.Ref{Scope: s.id, ID: s.next}
	o.scope = s
	o.announcedAt = l.position
	o.parent = p.Parent
	o.answers = p.Answers
	o.attempt = p.Attempt
	o.policy = p.Policy
	o.size = p.Size
	l.emitOutChanged(o, wire.Status{Stat: wire.Pending})

	s.open.add(o.ID, o)
	s.last = o.ID
	s.next = nextID(o.ID)
	l.Sent.Opened++
	l.countOpen(o.answers, p.IsParent, +1)
	l.unresolvedBytes += o.size
	if l.cfg.OverdueAfter > 0 {
		l.setTimer(&o.timer, l.cfg.OverdueAfter, o)
	}

	if parent := p.Parent; parent != nil {
		o.Links.Parent = parent.Ref
		o.Links.ParentScoped = true
		if s.id != 0 {
			o.depth = parent.depth + 1
		}
		parent.children.add(o)
		parent.finalsOwed++
	} else if input := p.Answers; input != nil {
		o.Links.ReplyTo = input.Ref
		input.results = append(input.results, o)
		input.pinned = true
	}

	cursor := s.takeCursorUpdate()
	pending := wire.Status{Ref: o.Ref, Depth: o.depth, Stat: wire.Pending, Cursor: cursor}
	l.outbox = pending.Append(l.outbox)

	if p.IsParent {
		o.children = new(manifest[Out])
		o.childScope = l.takeScope(o)
		o.Links.IsParent = true
		o.Links.ChildScope = o.childScope.id
		l.sendOutStatus(o, wire.Dehydrating)
	}
	return o
}

// countOpen adds delta to the count, if any, that has an entity of this kind.
func (l *Ledger) countOpen(answers *In, isParent bool, delta int) {
	if answers != nil {
		l.openResults += delta
	} else if !isParent {
		l.inFlight += delta
	}
}

// Seal says that a parent has all its children.
func (l *Ledger) Seal(o *Out) {
	if o.sealed {
		return
	}
	o.sealed = true
	if o.Status == 0 && !o.withdrawn {
		l.sendOutStatus(o, wire.Sealed)
	}
	l.tryResolve(o)
}
