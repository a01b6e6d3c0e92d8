package signaling

import (
	"encoding/json"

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

	// These belong to the types that a Client deals with by itself.
	capabilities []string        // A join may have them.
	peers        []lazily.PeerID // A welcome has the roster of those who joined earlier.
	refusal      Error           // An error has the code and the text.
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

// Is reports whether target is [lazily.ErrDenied], and the Code says the same.
func (e *Error) Is(target error) bool {
	return target == lazily.ErrDenied && e.Code == CodePermissionDenied
}

func (e *Error) Error() string {
	return printable.String("signaling: " + string(e.Code) + ": " + e.Message)
}
