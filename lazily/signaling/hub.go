package signaling

import (
	"fmt"
	"maps"
	"slices"

	"github.com/triwire/triwire/lazily"
)

// A hub has the server's rules, and none of its I/O. It is not safe for concurrent use.
type hub struct {
	allow    map[lazily.PeerID][]lazily.PeerID // This is Options.Allow.
	sessions map[string]session                // A session is here only while it has members.
}

// A session has the members that have joined it.
type session map[lazily.PeerID]*member

// A member is one connection to a session.
type member struct {
	session string
	deliver func(Message) // It must not block.

	joined bool
	id     lazily.PeerID // It is set once the member has joined.
}

// refuse sends the member an error.
func (m *member) refuse(code Code, format string, args ...any) {
	refusal := Error{Code: code, Message: fmt.Sprintf(format, args...)}
	m.deliver(Message{Type: typeError, refusal: refusal})
}

// join adds m to its session as the peer id, and tells the others. authenticated says
// that the application lets m have that ID.
func (h *hub) join(m *member, id lazily.PeerID, authenticated bool) {
	if m.joined {
		m.refuse(CodeAlreadyJoined, "this connection is peer %d", m.id)
		return
	}
	if !authenticated || !h.mayJoin(id) {
		m.refuse(CodePermissionDenied, "peer %d may not join", id)
		return
	}
	members := h.sessions[m.session]
	if members[id] != nil {
		m.refuse(CodeDuplicatePeer, "this session has a peer %d", id)
		return
	}

	m.deliver(Message{Type: typeWelcome, Peer: id, peers: slices.Sorted(maps.Keys(members))})
	members.broadcast(Message{Type: PeerJoined, Peer: id})

	if members == nil {
		members = make(session)
		h.sessions[m.session] = members
	}
	members[id] = m
	m.id = id
	m.joined = true
}

// leave takes m out of its session, if it has joined, and tells the others.
func (h *hub) leave(m *member) {
	if !m.joined {
		return
	}
	m.joined = false

	members := h.sessions[m.session]
	delete(members, m.id)
	if len(members) == 0 {
		delete(h.sessions, m.session)
	}
	members.broadcast(Message{Type: PeerLeft, Peer: m.id})
}

// forward passes a message from one member to the peer that it is addressed to.
func (h *hub) forward(from *member, m Message) {
	if !from.joined {
		from.refuse(CodeNotJoined, "join first")
		return
	}
	if !h.mayAddress(from.id, m.To) {
		from.refuse(CodePermissionDenied, "peer %d may not address peer %d", from.id, m.To)
		return
	}
	to := h.sessions[from.session][m.To]
	if to == nil {
		from.refuse(CodeUnknownTarget, "this session has no peer %d", m.To)
		return
	}

	m.From = from.id
	to.deliver(m)
}

func (h *hub) mayJoin(id lazily.PeerID) bool {
	_, listed := h.allow[id]
	return h.allow == nil || listed
}

func (h *hub) mayAddress(from, to lazily.PeerID) bool {
	return h.allow == nil || slices.Contains(h.allow[from], to)
}

func (s session) broadcast(m Message) {
	for _, member := range s {
		member.deliver(m)
	}
}
