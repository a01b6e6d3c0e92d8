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

// maxPeerID is the largest integer that a JavaScript peer can hold exactly.
const maxPeerID = 1<<53 - 1

// A dialect is the JSON that one side sends: each of its types of message, with the
// fields of that type in their order.
type dialect map[Type][]string

var (
	fromClient = dialect{
		typeJoin:  {"peer", "capabilities"},
		typeLeave: {},
		Offer:     {"to", "sdp"},
		Answer:    {"to", "sdp"},
		ICE:       {"to", "candidate"},
		Relay:     {"to", "payload"},
	}
	fromServer = dialect{
		typeWelcome: {"peer", "peers"},
		PeerJoined:  {"peer"},
		PeerLeft:    {"peer"},
		typeError:   {"code", "message"},
		Offer:       {"from", "sdp"},
		Answer:      {"from", "sdp"},
		ICE:         {"from", "candidate"},
		Relay:       {"from", "payload"},
	}
)

// field returns a pointer to the field that has a name on the wire, for encoding/json.
func (m *Message) field(name string) any {
	switch name {
	case "to":
		return &m.To
	case "from":
		return &m.From
	case "peer":
		return &m.Peer
	case "sdp":
		return &m.SDP
	case "candidate":
		return &m.Candidate
	case "payload":
		return &m.Payload
	case "capabilities":
		return &m.capabilities
	case "peers":
		return &m.peers
	case "code":
		return &m.refusal.Code
	case "message":
		return &m.refusal.Message
	}
	return nil
}

// check returns the reason why m is not a message of the dialect, or nil.
func (d dialect) check(m Message) error {
	if _, ok := d[m.Type]; !ok {
		return fmt.Errorf("the type %s is not one that this side sends", printable.Excerpt([]byte(m.Type)))
	}
	if m.highestPeerID() > maxPeerID {
		return errors.New("a peer ID is above 2^53-1")
	}
	if m.Type == Relay && (!json.Valid(m.Payload) || !utf8.Valid(m.Payload)) {
		return errors.New("the payload is not JSON")
	}
	if slices.Contains(m.peers, m.Peer) {
		return errors.New("the roster has the peer that joins")
	}
	return nil
}

func (m *Message) highestPeerID() lazily.PeerID {
	highest := max(m.To, m.From, m.Peer)
	for _, id := range m.peers {
		highest = max(highest, id)
	}
	return highest
}

// encode returns the JSON of a message that has passed check.
func (d dialect) encode(m Message) []byte {
	if m.peers == nil {
		m.peers = []lazily.PeerID{} // An empty roster is [], and not null.
	}

	var b bytes.Buffer
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	fmt.Fprintf(&b, `{"type":%q`, m.Type)
	for _, name := range d[m.Type] {
		if name == "capabilities" && m.capabilities == nil {
			continue
		}
		fmt.Fprintf(&b, ",%q:", name)
		if name == "payload" {
			b.Write(m.Payload) // The encoder would take the white space out.
			continue
		}
		_ = encoder.Encode(m.field(name)) // Strings and numbers cannot fail.
		b.Truncate(b.Len() - len("\n"))
	}
	b.WriteByte('}')
	return b.Bytes()
}

var errNoType = errors.New("it is not a JSON object with a type")

// decode parses and checks one message. It refuses a field that the message's type does
// not have, such as a "from" that a client made up.
func (d dialect) decode(b []byte) (Message, error) {
	if !utf8.Valid(b) {
		return Message{}, errNoType
	}
	var unread map[string]json.RawMessage
	if err := json.Unmarshal(b, &unread); err != nil {
		return Message{}, errNoType
	}
	var m Message
	if err := json.Unmarshal(unread["type"], &m.Type); err != nil {
		return Message{}, errNoType
	}
	delete(unread, "type")

	for _, name := range d[m.Type] {
		if ok := m.decodeField(name, unread[name]); !ok {
			return Message{}, fmt.Errorf("the field %q is missing or malformed", name)
		}
		delete(unread, name)
	}

	if err := d.check(m); err != nil {
		return Message{}, err
	}
	for name := range unread {
		return Message{}, fmt.Errorf("%s has no field %s", m.Type, printable.Excerpt([]byte(name)))
	}
	return m, nil
}

// decodeField sets one field, and reports whether raw will do for it. raw is nil if the
// message lacks the field.
func (m *Message) decodeField(name string, raw json.RawMessage) bool {
	// A payload may be any JSON, so only there is null a value.
	isNull := string(raw) == "null" && name != "payload"
	if raw == nil || isNull {
		isOptional := name == "capabilities"
		return isOptional
	}
	err := json.Unmarshal(raw, m.field(name))
	return err == nil
}
