package signaling

import (
	"fmt"
	"maps"
	"slices"

	"github.com/triwire/triwire/lazily"
)

// A hub has the server's rules, and none of its I/O.
type hub struct {
	allow    map[lazily.PeerID][]lazily.PeerID
	sessions map[string]map[lazily.PeerID]*member
}

// A member is one connection to a session.
type member struct {
	session string
	id      lazily.PeerID
	joined  bool
	deliver func(Message) // does not block
}

func (m *member) refuse(code Code, format string, args ...any) {
	m.deliver(Message{Type: typeError, refusal: Error{code, fmt.Sprintf(format, args...)}})
}

// handle takes a decoded message. vouched says that the application lets the member have the ID that it joins with.
func (h *hub) handle(from *member, m Message, vouched bool) {
	switch {
	case m.Type == typeJoin:
		h.join(from, m.Peer, vouched)
	case m.Type == typeLeave:
		h.leave(from)
	case !from.joined:
		from.refuse(CodeNotJoined, "join first")
	case h.allow != nil && !slices.Contains(h.allow[from.id], m.To):
		from.refuse(CodePermissionDenied, "peer %d may not address peer %d", from.id, m.To)
	case h.sessions[from.session][m.To] == nil:
		from.refuse(CodeUnknownTarget, "this session has no peer %d", m.To)
	default:
		m.From = from.id
		h.sessions[from.session][m.To].deliver(m)
	}
}

func (h *hub) join(m *member, id lazily.PeerID, vouched bool) {
	others := h.sessions[m.session]
	switch _, listed := h.allow[id]; {
	case m.joined:
		m.refuse(CodeAlreadyJoined, "this connection is peer %d", m.id)
	case !vouched || h.allow != nil && !listed:
		m.refuse(CodePermissionDenied, "peer %d may not join", id)
	case others[id] != nil:
		m.refuse(CodeDuplicatePeer, "this session has a peer %d", id)
	default:
		m.deliver(Message{Type: typeWelcome, Peer: id, peers: slices.Sorted(maps.Keys(others))})
		for _, other := range others {
			other.deliver(Message{Type: PeerJoined, Peer: id})
		}
		if others == nil {
			h.sessions[m.session] = map[lazily.PeerID]*member{}
		}
		m.id, m.joined, h.sessions[m.session][id] = id, true, m
	}
}

func (h *hub) leave(m *member) {
	if !m.joined {
		return
	}
	others := h.sessions[m.session]
	if delete(others, m.id); len(others) == 0 {
		delete(h.sessions, m.session)
	}
	m.joined = false
	for _, other := range others {
		other.deliver(Message{Type: PeerLeft, Peer: m.id})
	}
}
