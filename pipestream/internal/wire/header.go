package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"math"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/framing"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// DefaultMaxHeader is the longest header accepted unless an option says otherwise.
const DefaultMaxHeader = 1 << 20

// maxDataLayer is the highest value of a header's layer field.
const maxDataLayer = 3

// A Header starts an entity's stream:
//
//	length:32  EntityHeader  payload
type Header struct {
	*pb.EntityHeader
	// Partial says that the header could not be decoded, and has the entity's name at most.
	Partial bool

	// link is an entry that is kept out of Metadata, since most headers then need no map.
	link struct{ key, value string }
	// space is where the header was read into, or nil. It may have a second such entry.
	space *HeaderSpace
}

// Whole returns the message as it was sent, with every entry in its Metadata.
func (h Header) Whole() *pb.EntityHeader {
	placeText := h.shortPlace()
	if h.link.key == "" && placeText == nil {
		return h.EntityHeader
	}

	whole := Header{EntityHeader: proto.CloneOf(h.EntityHeader)}
	if h.link.key != "" {
		value, _ := h.metadata(h.link.key)
		whole.SetMetadata(h.link.key, value)
	}
	if _, later := h.Metadata[KeyPlace]; placeText != nil && !later {
		whole.SetMetadata(KeyPlace, string(placeText))
	}
	return whole.EntityHeader
}

// SetMetadata adds an entry to the header's metadata.
func (h Header) SetMetadata(key, value string) {
	if h.Metadata == nil {
		h.Metadata = make(map[string]string)
	}
	h.Metadata[key] = value
}

// metadata returns an entry of the metadata, whether that is in the map or in h.link.
func (h Header) metadata(key string) (value string, ok bool) {
	// An entry in the map came later on the wire, and so wins.
	if value, ok := h.Metadata[key]; ok {
		return value, true
	}
	if key == h.link.key {
		return h.link.value, true
	}
	return "", false
}

// Ref returns the entity that the header names, and whether that name is valid.
func (h Header) Ref() (Ref, bool) {
	id := h.GetEntityId()
	scope := h.GetScopeId()
	valid := ValidID(id) && scope <= MaxScope
	return Ref{Scope: uint16(scope), ID: id}, valid
}

// Size returns the length of the payload, or -1 if it runs to the end of the stream.
func (h Header) Size() int64 {
	if h.PayloadLength == nil {
		return -1
	}
	return int64(*h.PayloadLength)
}

// ReadHeader reads and checks a header of at most maxBytes. A bad one gives an
// *Error, along with as much of the header as could be read, so that the entity
// can be failed by name.
func ReadHeader(in *framing.Reader, maxBytes int, limits Limits) (Header, error) {
	return new(HeaderSpace).Read(in, maxBytes, limits)
}

// Read is ReadHeader into space, which must be zero.
func (space *HeaderSpace) Read(in *framing.Reader, maxBytes int, limits Limits) (Header, error) {
	b, err := in.Next(binary.BigEndian, min(maxBytes, MaxLength))
	if err != nil {
		// Nothing was consumed, so the buffer starts with the length.
		b = in.Buffered()
		b = b[min(len(b), framing.PrefixLen):]
		partial := salvage(b, false)
		if fault := asFault(err, "Options.MaxHeaderBytes"); fault != nil {
			return partial, headerFault(fault)
		}
		return partial, err
	}

	var h Header
	if fault := h.decode(space, b); fault != nil {
		return salvage(b, true), headerFault(fault)
	}
	if fault := h.check(limits); fault != nil {
		return h, headerFault(fault)
	}
	if fault := h.readRevised(b); fault != nil {
		return h, headerFault(fault)
	}
	return h, nil
}

// headerFault makes a fault's reason say that a header is meant.
func headerFault(fault *Error) *Error {
	fault.Reason = "entity header: " + fault.Reason
	return fault
}

// check returns what is wrong with a header that was decoded, or nil.
func (h Header) check(limits Limits) *Error {
	id := h.GetEntityId()
	parent := h.GetParentId()
	chunk := h.GetChunkInfo()
	switch {
	case !ValidID(id):
		return Errorf(EntityInvalid, "entity_id %#x is absent or reserved", id)
	case parent > MaxID:
		return Errorf(EntityInvalid, "parent_id %#x is reserved", parent)
	case parent == id && h.GetScopeId() == 0:
		return Errorf(EntityInvalid, "entity %d is its own parent", id)
	case h.GetLayer() > maxDataLayer:
		return Errorf(EntityInvalid, "data layer %d is above %d", h.GetLayer(), maxDataLayer)
	case len(h.Checksum) != sha256.Size:
		return Errorf(EntityInvalid, "the checksum has %d bytes, not %d", len(h.Checksum), sha256.Size)
	case chunk != nil && chunk.GetChunkIndex() >= chunk.GetTotalChunks():
		return Errorf(EntityInvalid, "chunk_index %d is not below total_chunks %d", chunk.GetChunkIndex(), chunk.GetTotalChunks())
	}

	if fault := checkPolicy(h.CompletionPolicy, limits); fault != nil {
		return fault
	}
	if fault := limits.CheckScope(h.GetScopeId()); fault != nil {
		return fault
	}
	if h.GetPayloadLength() > math.MaxInt64 {
		return Errorf(EntityTooLarge, "payload_length %d is more than a stream can carry", h.GetPayloadLength())
	}
	return nil
}

// checkPolicy enforces the closed enums, which the Protobuf runtime does not.
// Below Layer 2 a policy is ignored, so only its format matters.
func checkPolicy(p *pb.CompletionPolicy, limits Limits) *Error {
	if p == nil {
		return nil
	}
	if pb.CompletionMode_name[int32(p.GetMode())] == "" {
		return Errorf(EntityInvalid, "completion mode %d is unknown", p.GetMode())
	}
	for _, action := range [...]pb.FailureAction{p.GetOnTimeout(), p.GetOnFailure()} {
		if pb.FailureAction_name[int32(action)] == "" {
			return Errorf(EntityInvalid, "failure action %d is unknown", action)
		}
	}

	if limits.Layer < 2 || p.GetMode() != pb.CompletionMode_COMPLETION_MODE_QUORUM {
		return nil
	}
	ratio := p.MinSuccessRatio
	inRange := ratio != nil && *ratio >= 0 && *ratio <= 1 // false for NaN too
	if !inRange {
		return Errorf(EntityInvalid, "a quorum needs a min_success_ratio from 0 to 1")
	}
	return nil
}
