package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"math"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/framing"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A Header starts an entity's stream:
//
//	length:32  EntityHeader  payload
type Header struct {
	*pb.EntityHeader
	// Partial says that it could not be decoded, and has its name at most.
	Partial bool
	// link is an entry that is kept out of Metadata, since most headers then need no map.
	link struct{ key, value string }
}

// Whole returns the message as it was sent.
func (h Header) Whole() *pb.EntityHeader {
	if text, ok := h.linkAt(h.link.key); ok && h.link.key != "" {
		h.EntityHeader = proto.CloneOf(h.EntityHeader)
		h.SetMetadata(h.link.key, text)
	}
	return h.EntityHeader
}

// DefaultMaxHeader is the longest header accepted unless an option says otherwise.
const DefaultMaxHeader = 1 << 20

const maxDataLayer = 3

// Ref returns the entity that the header names, if it names one.
func (h Header) Ref() (Ref, bool) {
	return Ref{Scope: uint16(h.GetScopeId()), ID: h.GetEntityId()}, ValidID(h.GetEntityId()) && h.GetScopeId() <= MaxScope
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

// Read is ReadHeader into a space that is zero.
func (m *HeaderSpace) Read(in *framing.Reader, maxBytes int, limits Limits) (Header, error) {
	var h Header
	b, err := in.Next(binary.BigEndian, min(maxBytes, MaxLength))
	if err != nil {
		b = in.Buffered()
		h.salvage(b[min(len(b), framing.PrefixLen):], false)
		if fault := asFault(err, "Options.MaxHeaderBytes"); fault != nil {
			return h, inHeader(fault)
		}
		return h, err
	}
	fault := h.decode(m, b)
	if fault != nil {
		h.salvage(b, true)
	} else {
		fault = h.check(limits)
	}
	if fault != nil {
		return h, inHeader(fault)
	}
	return h, nil
}

func inHeader(fault *Error) *Error {
	fault.Reason = "entity header: " + fault.Reason
	return fault
}

// salvage recovers the entity's name from a header that does not decode.
// If b is not the whole header, an absent scope is believed only once a later
// field shows that it was left out.
func (h *Header) salvage(b []byte, whole bool) {
	*h = Header{EntityHeader: new(pb.EntityHeader), Partial: true}
	for sure := whole; ; {
		field, fieldType, tagLen := protowire.ConsumeTag(b)
		valueLen := -1
		if tagLen > 0 {
			sure = sure || field > scopeField
			b = b[tagLen:]
			valueLen = protowire.ConsumeFieldValue(field, fieldType, b)
		}
		if valueLen < 0 {
			if !sure && h.ScopeId == nil {
				h.EntityId = nil
			}
			return
		}
		if v, _ := protowire.ConsumeVarint(b); fieldType == protowire.VarintType && field == idField {
			h.EntityId = new(uint32(v))
		} else if fieldType == protowire.VarintType && field == scopeField {
			h.ScopeId = new(uint32(v))
		}
		b = b[valueLen:]
	}
}

func (h Header) check(limits Limits) *Error {
	id, parent, chunk := h.GetEntityId(), h.GetParentId(), h.GetChunkInfo()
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
	ratio := p.MinSuccessRatio
	usable := ratio != nil && *ratio >= 0 && *ratio <= 1
	if limits.Layer >= 2 && p.GetMode() == pb.CompletionMode_COMPLETION_MODE_QUORUM && !usable {
		return Errorf(EntityInvalid, "a quorum needs a min_success_ratio from 0 to 1")
	}
	return nil
}
