package wire

import (
	"crypto/sha256"
	"encoding/binary"
	"strconv"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/triwire/triwire/internal/framing"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// The Protobuf runtime handles maps by reflection, and nearly every entity has a
// link in its metadata. So the fields that all have are written and read here.

// The fields of an EntityHeader.
const (
	idField protowire.Number = iota + 1
	parentField
	scopeField
	layerField
	contentTypeField
	lengthField
	checksumField
	metadataField
)

// Basics are what the header of each entity that we send has.
type Basics struct {
	Ref
	Links       Links
	Layer       uint32
	ContentType string
	Size        int64
	Checksum    [sha256.Size]byte
}

// Append appends a header and its length. more has its further fields, or is nil. Strings must be UTF-8.
func (h *Basics) Append(b []byte, more *pb.EntityHeader) []byte {
	start := len(b)
	b = append(b, 0, 0, 0, 0)
	for i, n := range [...]uint32{h.ID, h.Links.Parent.ID, uint32(h.Scope), h.Layer} {
		if n != 0 {
			b = protowire.AppendVarint(protowire.AppendTag(b, idField+protowire.Number(i), protowire.VarintType), uint64(n))
		}
	}
	if h.ContentType != "" {
		b = appendText(b, contentTypeField, h.ContentType)
	}
	b = protowire.AppendVarint(protowire.AppendTag(b, lengthField, protowire.VarintType), uint64(h.Size))
	b = protowire.AppendBytes(protowire.AppendTag(b, checksumField, protowire.BytesType), h.Checksum[:])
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
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-framing.PrefixLen))
	return b
}

func appendText(b []byte, field protowire.Number, text string) []byte {
	return protowire.AppendString(protowire.AppendTag(b, field, protowire.BytesType), text)
}

// appendLink takes a key and value that are short, so that each length is one byte.
func appendLink(b []byte, key, value string) []byte {
	b = append(protowire.AppendTag(b, metadataField, protowire.BytesType), byte(4+len(key)+len(value)))
	return appendText(appendText(b, 1, key), 2, value)
}

// A HeaderSpace has room for a header, with what its usual fields point to.
type HeaderSpace struct {
	pb.EntityHeader
	numbers  [layerField]uint32
	length   uint64
	checksum [sha256.Size]byte
}

// decode is Unmarshal into m. It takes the fields in front, up to the
// first that it does not know or that is at fault, and leaves the rest to the runtime.
func (h *Header) decode(m *HeaderSpace, b []byte) *Error {
	h.EntityHeader = &m.EntityHeader
	for len(b) > 1 {
		field, fieldType, size := protowire.Number(b[0]>>3), protowire.Type(b[0]&7), 0
		switch fieldType {
		case protowire.VarintType:
			size = m.takeNumber(field, b[1:])
		case protowire.BytesType:
			size = h.takeBytes(m, field, b[1:])
		}
		if size <= 0 {
			break
		}
		b = b[1+size:]
	}
	if len(b) == 0 {
		return nil
	}
	return unmarshal(b, h.EntityHeader)
}

// takeNumber and takeBytes return the size of the value, which is not positive if they leave it.
func (m *HeaderSpace) takeNumber(field protowire.Number, b []byte) int {
	n, size := protowire.ConsumeVarint(b)
	switch {
	case size < 0:
	case field >= idField && field <= layerField:
		m.numbers[field-idField] = uint32(n)
		*[...]**uint32{&m.EntityId, &m.ParentId, &m.ScopeId, &m.Layer}[field-idField] = &m.numbers[field-idField]
	case field == lengthField:
		m.length, m.PayloadLength = n, &m.length
	default:
		return 0
	}
	return size
}

func (h *Header) takeBytes(m *HeaderSpace, field protowire.Number, b []byte) int {
	value, size := protowire.ConsumeBytes(b)
	switch {
	case size < 0:
	case field == contentTypeField && utf8.Valid(value):
		m.ContentType = new(string(value))
	case field == checksumField && len(value) == sha256.Size:
		m.Checksum = append(m.checksum[:0], value...)
	case field != metadataField || h.link.key != "" || !h.takeLink(value):
		return 0
	}
	return size
}

// takeLink takes an entry of the metadata that appendLink could have written for a leaf.
func (h *Header) takeLink(entry []byte) bool {
	const keyTag, valueTag = 1<<3 | byte(protowire.BytesType), 2<<3 | byte(protowire.BytesType)
	for _, key := range [...]string{keyParentScope, keyReplyTo} {
		n := len(key)
		if len(entry) < n+4 || len(entry) > 0x7f || entry[0] != keyTag || int(entry[1]) != n || string(entry[2:2+n]) != key {
			continue
		}
		if value := entry[n+4:]; entry[n+2] == valueTag && int(entry[n+3]) == len(value) && utf8.Valid(value) {
			h.link.key, h.link.value = key, string(value)
			return true
		}
	}
	return false
}
