package pipestream

import (
	"cmp"
	"maps"
	"strings"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A Header describes a payload. Every field is optional, and its text must be UTF-8.
type Header struct {
	// ContentType is a MIME type.
	ContentType string
	// Layer says how far the payload is from raw bytes.
	Layer DataLayer
	// DocID names the document. A part that has none takes its parent's.
	DocID string
	// Metadata is for the application. Keys that start with "ps-" are reserved.
	Metadata map[string]string
}

// A DataLayer labels a payload, which this package never looks into.
// It has nothing to do with the protocol's layers.
type DataLayer uint8

// The data layers of section 7.2 of the draft.
const (
	BlobBag       DataLayer = iota // raw bytes
	SemanticLayer                  // annotated content
	ParsedData                     // extracted structure
	CustomEntity                   // the application's own
)

// An ID names an entity among those that one end of a connection has open.
// IDs are used again once they are resolved.
type ID struct {
	Scope  uint16
	Entity uint32
}

// String returns "scope/entity", in decimal.
func (id ID) String() string { return wire.Ref{Scope: id.Scope, ID: id.Entity}.String() }

func exportID(ref wire.Ref) ID { return ID{Scope: ref.Scope, Entity: ref.ID} }

// size is a little more than what h takes on the wire.
func (h Header) size() int {
	const fixed, perEntry = 128, 10
	n := fixed + len(h.ContentType) + len(h.DocID)
	for k, v := range h.Metadata {
		n += perEntry + len(k) + len(v)
	}
	return n
}

// checked returns a copy of h that is fit to send.
func (h Header) checked(maxBytes int) (Header, error) {
	var fault *wire.Error
	switch {
	case h.Layer > CustomEntity:
		fault = wire.Errorf(wire.EntityInvalid, "data layer %d is not defined", h.Layer)
	case !utf8.ValidString(h.ContentType) || !utf8.ValidString(h.DocID):
		fault = wire.Errorf(wire.EntityInvalid, "the content type or the document ID is not UTF-8")
	case h.size() > min(maxBytes, wire.MaxLength):
		fault = wire.Errorf(wire.EntityTooLarge, "the header is above the limit of %d bytes (Options.MaxHeaderBytes)", maxBytes)
	}
	for k, v := range h.Metadata {
		if strings.HasPrefix(k, wire.ReservedPrefix) {
			fault = wire.Errorf(wire.EntityInvalid, "the metadata key %s is reserved", printable.Excerpt([]byte(k)))
		} else if !utf8.ValidString(k) || !utf8.ValidString(v) {
			fault = wire.Errorf(wire.EntityInvalid, "the metadata under %s is not UTF-8", printable.Excerpt([]byte(k)))
		}
	}
	h.Metadata = maps.Clone(h.Metadata)
	return h, exportError(wire.Ref{}, fault)
}

// encode appends the wire form of h, for the entity ref with payload p.
func (h Header) encode(b []byte, ref wire.Ref, links wire.Links, p *payload) []byte {
	m := &pb.EntityHeader{
		EntityId:      &ref.ID,
		ScopeId:       optional(uint32(ref.Scope)),
		Layer:         optional(uint32(h.Layer)),
		ContentType:   optional(h.ContentType),
		PayloadLength: new(uint64(p.size)),
		Checksum:      p.hash.Sum(nil),
		Metadata:      maps.Clone(h.Metadata),
	}
	header := wire.Header{EntityHeader: m}
	if header.SetLinks(links); h.DocID != "" {
		header.SetMetadata(wire.KeyDocID, h.DocID)
	}
	return header.Append(b)
}

// optional leaves a zero off the wire.
func optional[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}

func decodeHeader(w wire.Header, parentDocID string) Header {
	h := Header{ContentType: w.GetContentType(), Layer: DataLayer(w.GetLayer()), DocID: cmp.Or(w.Metadata[wire.KeyDocID], parentDocID)}
	for k, v := range w.Metadata {
		if strings.HasPrefix(k, wire.ReservedPrefix) {
			continue
		}
		if h.Metadata == nil {
			h.Metadata = make(map[string]string, len(w.Metadata))
		}
		h.Metadata[k] = v
	}
	return h
}
