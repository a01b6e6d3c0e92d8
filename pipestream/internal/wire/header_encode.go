package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"strconv"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/triwire/triwire/pipestream/internal/place"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// Basics are what the header of each entity that we send has.
type Basics struct {
	Ref
	Links       Links
	Layer       uint32
	ContentType string
	Size        int64
	Checksum    [sha256.Size]byte
	// Place is left out if it is zero.
	Place place.Place
}

// Append appends a header and its length. The header's further fields are in
// more, which may be nil. Strings must be UTF-8.
func (h *Basics) Append(b []byte, more *pb.EntityHeader) []byte {
	start := len(b)
	b = binary.BigEndian.AppendUint32(b, 0)

	if h.ID != 0 {
		b = appendNumber(b, idField, uint64(h.ID))
	}
	if h.Links.Parent.ID != 0 {
		b = appendNumber(b, parentField, uint64(h.Links.Parent.ID))
	}
	if h.Scope != 0 {
		b = appendNumber(b, scopeField, uint64(h.Scope))
	}
	if h.Layer != 0 {
		b = appendNumber(b, layerField, uint64(h.Layer))
	}
	if h.ContentType != "" {
		b = appendText(b, contentTypeField, h.ContentType)
	}
	b = appendNumber(b, lengthField, uint64(h.Size))
	b = append(b, tagByte(checksumField, protowire.BytesType))
	b = protowire.AppendBytes(b, h.Checksum[:])

	if !h.Place.IsZero() {
		b = appendPlace(b, h.Place)
	}
	if h.Links.Parent.ID != 0 {
		b = appendLink(b, keyParentScope, strconv.Itoa(int(h.Links.Parent.Scope)))
	}
	if h.Links.ReplyTo.ID != 0 {
		b = appendLink(b, keyReplyTo, h.Links.ReplyTo.String())
	}
	if h.Links.IsParent {
		b = appendLink(b, keyScope, strconv.Itoa(int(h.Links.ChildScope)))
	}

	if more != nil {
		b = appendMessage(b, more)
	}
	fillLength(b[start:])
	return b
}

func appendNumber(b []byte, field protowire.Number, n uint64) []byte {
	b = append(b, tagByte(field, protowire.VarintType))
	return protowire.AppendVarint(b, n)
}

func appendText(b []byte, field protowire.Number, text string) []byte {
	b = append(b, tagByte(field, protowire.BytesType))
	return protowire.AppendString(b, text)
}

// appendLink appends an entry of the metadata. The key and the value must be
// short enough for the entry's length to take one byte.
func appendLink(b []byte, key, value string) []byte {
	size := shortPrefixLen + len(key) + shortPrefixLen + len(value)
	b = append(b, tagByte(metadataField, protowire.BytesType), byte(size))
	b = appendText(b, keyField, key)
	return appendText(b, valueField, value)
}

// appendPlace appends the entry of the metadata that holds p, which may be of any length.
func appendPlace(b []byte, p place.Place) []byte {
	value := p.Append(make([]byte, 0, maxShortPlace))
	size := shortPrefixLen + len(KeyPlace) + protowire.SizeTag(valueField) + protowire.SizeBytes(len(value))
	b = append(b, tagByte(metadataField, protowire.BytesType))
	b = protowire.AppendVarint(b, uint64(size))
	b = appendText(b, keyField, KeyPlace)
	b = append(b, tagByte(valueField, protowire.BytesType))
	return protowire.AppendBytes(b, value)
}
