package signaling

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/lazily"
)

// A Type says what a [Message] is, and so which of its fields count.
type Type string

// The types that go from one peer To another, which is told whom they are From.
const (
	Offer  Type = "offer"  // SDP
	Answer Type = "answer" // SDP
	ICE    Type = "ice"    // Candidate
	Relay  Type = "relay"  // Payload
)

// The types that the server sends of its own.
const (
	PeerJoined Type = "peer-joined" // Peer
	PeerLeft   Type = "peer-left"   // Peer
)

// The types that a Client deals with by itself.
const (
	typeJoin    Type = "join"
	typeLeave   Type = "leave"
	typeWelcome Type = "welcome"
	typeError   Type = "error"
)

// A Message is what a [Client] sends and receives. Peer IDs are at most 2^53-1.
type Message struct {
	Type           Type
	To, From, Peer lazily.PeerID
	SDP, Candidate string
	// Payload is any JSON, and arrives byte for byte.
	Payload json.RawMessage

	capabilities []string
	peers        []lazily.PeerID
	refusal      Error
}

// An Error is the server's answer to what it would not do. The connection stays open.
type Error struct {
	Code    Code
	Message string
}

// A Code says what kind of refusal an [Error] is. Another server may have further ones.
type Code string

// The codes that a [Server] gives.
const (
	CodeBadMessage       Code = "bad_message"
	CodeAlreadyJoined    Code = "already_joined"
	CodePermissionDenied Code = "permission_denied"
	CodeDuplicatePeer    Code = "duplicate_peer"
	CodeNotJoined        Code = "not_joined"
	CodeUnknownTarget    Code = "unknown_target"
)

func (e *Error) Error() string {
	return printable.String("signaling: " + string(e.Code) + ": " + e.Message)
}

const maxPeerID = 1<<53 - 1

// A dialect has the fields of each type that one side sends, in their order.
type dialect map[Type][]string

var (
	fromClient = dialect{
		typeJoin: {"peer", "capabilities"}, typeLeave: {},
		Offer: {"to", "sdp"}, Answer: {"to", "sdp"}, ICE: {"to", "candidate"}, Relay: {"to", "payload"},
	}
	fromServer = dialect{
		typeWelcome: {"peer", "peers"}, PeerJoined: {"peer"}, PeerLeft: {"peer"}, typeError: {"code", "message"},
		Offer: {"from", "sdp"}, Answer: {"from", "sdp"}, ICE: {"from", "candidate"}, Relay: {"from", "payload"},
	}
)

// field returns a pointer to it, for encoding/json.
func (m *Message) field(name string) any {
	return map[string]any{
		"to": &m.To, "from": &m.From, "peer": &m.Peer, "sdp": &m.SDP, "candidate": &m.Candidate, "payload": &m.Payload,
		"capabilities": &m.capabilities, "peers": &m.peers, "code": (*string)(&m.refusal.Code), "message": &m.refusal.Message,
	}[name]
}

// encode is for a message that has passed check.
func (d dialect) encode(m Message) []byte {
	var b bytes.Buffer
	values := json.NewEncoder(&b)
	values.SetEscapeHTML(false)
	fmt.Fprintf(&b, `{"type":%q`, m.Type)
	for _, name := range d[m.Type] {
		switch name {
		case "payload":
			fmt.Fprintf(&b, `,"payload":%s`, m.Payload)
			continue
		case "capabilities":
			if m.capabilities == nil {
				continue
			}
		case "peers":
			m.peers = append([]lazily.PeerID{}, m.peers...)
		}
		fmt.Fprintf(&b, ",%q:", name)
		_ = values.Encode(m.field(name)) // strings and numbers cannot fail
		b.Truncate(b.Len() - len("\n"))
	}
	return append(b.Bytes(), '}')
}

func (d dialect) check(m Message) error {
	switch {
	case d[m.Type] == nil:
		return fmt.Errorf("the type %s is not one that this side sends", printable.Excerpt([]byte(m.Type)))
	case slices.Max(append(slices.Clip(m.peers), m.To, m.From, m.Peer)) > maxPeerID:
		return errors.New("a peer ID is above 2^53-1")
	case m.Type == Relay && (!json.Valid(m.Payload) || !utf8.Valid(m.Payload)):
		return errors.New("the payload is not JSON")
	case slices.Contains(m.peers, m.Peer):
		return errors.New("the roster has the peer that joins")
	}
	return nil
}

// decode refuses a field that the type does not have, such as a "from" that a client made up.
func (d dialect) decode(b []byte) (m Message, _ error) {
	var fields map[string]json.RawMessage
	if !utf8.Valid(b) || json.Unmarshal(b, &fields) != nil || json.Unmarshal(fields["type"], &m.Type) != nil {
		return m, errors.New("it is not a JSON object with a type")
	}
	delete(fields, "type")
	for _, name := range d[m.Type] {
		raw, ok := fields[name]
		delete(fields, name)
		if missing := !ok || string(raw) == "null" && name != "payload"; missing && name == "capabilities" {
			continue
		} else if missing || json.Unmarshal(raw, m.field(name)) != nil {
			return m, fmt.Errorf("the field %q is missing or malformed", name)
		}
	}
	if err := d.check(m); err != nil {
		return m, err
	}
	for name := range fields {
		return m, fmt.Errorf("%s has no field %s", m.Type, printable.Excerpt([]byte(name)))
	}
	return m, nil
}
