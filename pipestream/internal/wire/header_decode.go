package wire

import (
	"crypto/sha256"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/triwire/triwire/pipestream/internal/place"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A HeaderSpace has room for a header and for what the header's usual fields
// point to, so that those need no allocations of their own.
type HeaderSpace struct {
	pb.EntityHeader

	id       uint32
	parent   uint32
	scope    uint32
	layer    uint32
	length   uint64
	checksum [sha256.Size]byte

	placeBytes [maxShortPlace]byte
	placeText  []byte      // is in placeBytes, or nil if the header has no short place
	place      place.Place // is that of the header, once that has been checked
	hasPlace   bool
}

// decode unmarshals b into space, and points h there. It takes the leading
// fields by hand, up to the first that is unusual or malformed, and leaves the
// rest to the runtime.
func (h *Header) decode(space *HeaderSpace, b []byte) *Error {
	h.EntityHeader = &space.EntityHeader
	h.space = space

	for len(b) > 1 {
		// The first byte of a longer tag gives a field that is not taken by hand.
		field, fieldType := protowire.DecodeTag(uint64(b[0]))
		size := 0
		switch fieldType {
		case protowire.VarintType:
			size = space.takeNumber(field, b[1:])
		case protowire.BytesType:
			size = h.takeBytes(space, field, b[1:])
		}
		if size == 0 {
			break
		}
		b = b[1+size:]
	}

	if len(b) == 0 {
		return nil
	}
	return unmarshal(b, h.EntityHeader)
}

// takeNumber stores the varint that b starts with in a field. It returns the
// varint's size, or 0 if it leaves the field to the runtime.
func (space *HeaderSpace) takeNumber(field protowire.Number, b []byte) int {
	n, size := protowire.ConsumeVarint(b)
	if size < 0 {
		return 0
	}
	switch field {
	case idField:
		space.id = uint32(n)
		space.EntityId = &space.id
	case parentField:
		space.parent = uint32(n)
		space.ParentId = &space.parent
	case scopeField:
		space.scope = uint32(n)
		space.ScopeId = &space.scope
	case layerField:
		space.layer = uint32(n)
		space.Layer = &space.layer
	case lengthField:
		space.length = n
		space.PayloadLength = &space.length
	default:
		return 0
	}
	return size
}

// takeBytes is like takeNumber, for a value that starts with its length.
func (h *Header) takeBytes(space *HeaderSpace, field protowire.Number, b []byte) int {
	value, size := protowire.ConsumeBytes(b)
	if size < 0 {
		return 0
	}
	switch field {
	case contentTypeField:
		if !utf8.Valid(value) {
			return 0
		}
		space.ContentType = new(string(value))
	case checksumField:
		if len(value) != sha256.Size {
			return 0
		}
		space.checksum = [sha256.Size]byte(value)
		space.Checksum = space.checksum[:]
	case metadataField:
		if taken := h.takeEntry(value); !taken {
			return 0
		}
	default:
		return 0
	}
	return size
}

// takeEntry keeps an entry of the metadata out of the map, and reports whether it did. It takes
// only a short place and a header's first link, and only as [Basics.Append] writes them for a leaf.
func (h *Header) takeEntry(entry []byte) bool {
	if len(entry) > maxShortLen {
		return false
	}
	key, rest, ok := cutShortField(entry, keyField)
	if !ok {
		return false
	}
	value, rest, ok := cutShortField(rest, valueField)
	if !ok || len(rest) > 0 || !utf8.Valid(value) {
		return false
	}

	if string(key) == KeyPlace && len(value) <= maxShortPlace {
		h.space.placeText = append(h.space.placeBytes[:0], value...)
		return true
	}
	if h.link.key != "" {
		return false
	}

	// Storing the constant spares the key an allocation.
	switch string(key) {
	case keyParentScope:
		h.link.key = keyParentScope
	case keyReplyTo:
		h.link.key = keyReplyTo
	default:
		return false
	}
	h.link.value = string(value)
	return true
}

// cutShortField returns the value of a field that b starts with, and what follows
// the field. b must be at most maxShortLen bytes, so that a length takes one byte.
func cutShortField(b []byte, field protowire.Number) (value, rest []byte, ok bool) {
	if len(b) < shortPrefixLen || b[0] != tagByte(field, protowire.BytesType) {
		return nil, nil, false
	}
	end := shortPrefixLen + int(b[1])
	if end > len(b) {
		return nil, nil, false
	}
	return b[shortPrefixLen:end], b[end:], true
}

// salvage returns a Partial header with the entity's name, as far as that can be
// recovered from b, which does not decode. If b is not the whole header, an absent
// scope is taken for scope 0 only once a later field shows that it was left out.
func salvage(b []byte, whole bool) Header {
	h := Header{EntityHeader: new(pb.EntityHeader), Partial: true}
	pastScope := whole
	for {
		field, fieldType, tagLen := protowire.ConsumeTag(b)
		if tagLen < 0 {
			break
		}
		b = b[tagLen:]
		if field > scopeField {
			pastScope = true
		}

		valueLen := protowire.ConsumeFieldValue(field, fieldType, b)
		if valueLen < 0 {
			break
		}
		if fieldType == protowire.VarintType {
			n, _ := protowire.ConsumeVarint(b)
			switch field {
			case idField:
				h.EntityId = new(uint32(n))
			case scopeField:
				h.ScopeId = new(uint32(n))
			}
		}
		b = b[valueLen:]
	}

	if h.ScopeId == nil && !pastScope {
		h.EntityId = nil
	}
	return h
}
