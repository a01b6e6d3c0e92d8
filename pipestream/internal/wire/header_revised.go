package wire

import (
	"strconv"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream/internal/place"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// This file has what revision 1 of our extension adds to a header.

// maxShortPlace is the longest text of a place that is handled without an allocation.
const maxShortPlace = 32

// maxRetryDelayField is the one field of an [ext.Backoff].
const maxRetryDelayField protowire.Number = 1000

// readRevised checks and keeps those additions, for a header that was decoded from b.
func (h Header) readRevised(b []byte) *Error {
	var err error
	if text, ok := h.Metadata[KeyPlace]; ok {
		h.space.place, err = place.Parse(text)
		h.space.hasPlace = true
	} else if text := h.shortPlace(); text != nil {
		h.space.place, err = place.Parse(string(text))
		h.space.hasPlace = true
	}
	if err != nil {
		return Errorf(EntityInvalid, "%s: %v", KeyPlace, err)
	}

	if text, ok := h.Metadata[KeyRetries]; ok {
		if _, valid := h.Retries(); !valid {
			return Errorf(EntityInvalid, "%s is %s, not a number below 2^31", KeyRetries, printable.Excerpt([]byte(text)))
		}
	}
	if h.CompletionPolicy != nil {
		SetMaxRetryDelay(h.CompletionPolicy, findMaxRetryDelay(b))
	}
	return nil
}

// shortPlace returns the text of a place that was kept out of the metadata, or nil.
func (h Header) shortPlace() []byte {
	if h.space == nil {
		return nil
	}
	return h.space.placeText
}

// Place returns where the entity lies in its document, and whether the header says so.
func (h Header) Place() (place.Place, bool) {
	if h.space != nil {
		return h.space.place, h.space.hasPlace
	}
	text, ok := h.Metadata[KeyPlace]
	p, err := place.Parse(text)
	return p, ok && err == nil
}

// WithPlace is like [Header.Whole], but returns a copy that has the place p, unless that is zero.
func (h Header) WithPlace(p place.Place) *pb.EntityHeader {
	placed := Header{EntityHeader: proto.CloneOf(h.Whole())}
	if !p.IsZero() {
		placed.SetMetadata(KeyPlace, p.Encode())
	}
	return placed.EntityHeader
}

// Retries returns how many attempts at the entity have failed before it was sent,
// and whether the header says so. If it does, the originator makes the policy's retries.
func (h Header) Retries() (int, bool) {
	text, ok := h.Metadata[KeyRetries]
	if !ok {
		return 0, false
	}
	n, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return 0, false
	}
	return int(n), true
}

// findMaxRetryDelay returns that field of the policy in a header, or 0. The header has to
// be searched for it, since decoding drops every field that the draft lacks.
func findMaxRetryDelay(header []byte) uint32 {
	var backoff ext.Backoff
	for len(header) > 0 {
		field, fieldType, size := protowire.ConsumeField(header)
		if size < 0 {
			break
		}
		if field == policyField && fieldType == protowire.BytesType {
			_, _, tagLen := protowire.ConsumeTag(header)
			policy, _ := protowire.ConsumeBytes(header[tagLen:])
			_ = unmarshal(policy, &backoff) // these bytes have been decoded once already
		}
		header = header[size:]
	}
	return backoff.GetMaxRetryDelayMs()
}

// SetMaxRetryDelay gives a policy the field of an [ext.Backoff], or takes that away for 0.
// It is kept as the policy's only unknown field, and so is encoded with the rest.
func SetMaxRetryDelay(policy *pb.CompletionPolicy, milliseconds uint32) {
	var field []byte
	if milliseconds > 0 {
		field = protowire.AppendTag(field, maxRetryDelayField, protowire.VarintType)
		field = protowire.AppendVarint(field, uint64(milliseconds))
	}
	policy.ProtoReflect().SetUnknown(field)
}

// MaxRetryDelay returns what [SetMaxRetryDelay] has set.
func MaxRetryDelay(policy *pb.CompletionPolicy) uint32 {
	unknown := policy.ProtoReflect().GetUnknown()
	field, fieldType, tagLen := protowire.ConsumeTag(unknown)
	if field != maxRetryDelayField || fieldType != protowire.VarintType {
		return 0
	}
	milliseconds, _ := protowire.ConsumeVarint(unknown[tagLen:])
	return uint32(milliseconds)
}
