package pipestream

import (
	"cmp"
	"encoding/base64"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/enum"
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
	// Owner is the tenant that the document belongs to, by its sender's word. A part
	// that has none takes its parent's.
	Owner *Ownership
	// Policy says what is done about failures. It needs Layer 2.
	Policy *Policy
	// Metadata is for the application. Keys that start with "ps-" are reserved.
	Metadata map[string]string
}

// An Ownership names a tenant.
type Ownership struct {
	OwnerID, GroupID string
	// Scopes are the application's access scopes. They have nothing to do with the scopes of IDs.
	Scopes []string
}

func (o *Ownership) texts() []string {
	if o == nil {
		return nil
	}
	return append([]string{o.OwnerID, o.GroupID}, o.Scopes...)
}

// inherit fills in what a part takes from its tree.
func (h Header) inherit(parent Header) Header {
	h.DocID, h.Owner = cmp.Or(h.DocID, parent.DocID), cmp.Or(h.Owner, parent.Owner)
	return h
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

// String returns the draft's name, such as "BlobBag".
func (l DataLayer) String() string {
	return enum.Name(l, "DataLayer", "BlobBag", "SemanticLayer", "ParsedData", "CustomEntity")
}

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
	const fixed, perEntry = 192, 10
	n := fixed + len(h.ContentType) + len(h.DocID)
	for k, v := range h.Metadata {
		n += perEntry + len(k) + len(v)
	}
	for _, text := range h.Owner.texts() {
		n += perEntry + base64.StdEncoding.EncodedLen(len(text))
	}
	return n
}

// checked returns a copy of h that is fit to send.
func (h Header) checked(maxBytes int) (Header, error) {
	fault := h.Policy.check()
	switch {
	case h.Layer > CustomEntity:
		fault = wire.Errorf(wire.EntityInvalid, "data layer %d is not defined", h.Layer)
	case !utf8.ValidString(h.ContentType) || !utf8.ValidString(h.DocID):
		fault = wire.Errorf(wire.EntityInvalid, "the content type or the document ID is not UTF-8")
	case slices.ContainsFunc(h.Owner.texts(), func(text string) bool { return !utf8.ValidString(text) }):
		fault = wire.Errorf(wire.EntityInvalid, "the ownership is not UTF-8")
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
	if h.Metadata = maps.Clone(h.Metadata); h.Owner != nil {
		h.Owner = &Ownership{h.Owner.OwnerID, h.Owner.GroupID, slices.Clone(h.Owner.Scopes)}
	}
	if h.Policy != nil {
		h.Policy = new(*h.Policy)
	}
	return h, exportError(wire.Ref{}, fault)
}

// encode appends the entity's header, for the payload p.
func (o *outbound) encode(b []byte, p *payload) []byte {
	h := &o.header
	basics := wire.Basics{Ref: o.rec.Ref, Links: o.rec.Links, Layer: uint32(h.Layer), ContentType: h.ContentType, Size: p.size, Checksum: p.hash.Sum()}
	if len(h.Metadata) == 0 && h.Policy == nil && h.DocID == "" && h.Owner == nil && o.claim == 0 {
		return basics.Append(b, nil)
	}
	header := wire.Header{EntityHeader: &pb.EntityHeader{Metadata: maps.Clone(h.Metadata), CompletionPolicy: h.Policy.encode()}}
	if h.DocID != "" {
		header.SetMetadata(wire.KeyDocID, h.DocID)
	}
	if h.Owner != nil {
		// Its text has been checked, and nothing else can fail.
		owner, _ := proto.Marshal(&pb.OwnershipContext{OwnerId: optional(h.Owner.OwnerID), GroupId: optional(h.Owner.GroupID), Scopes: h.Owner.Scopes})
		header.SetMetadata(wire.KeyOwnership, base64.StdEncoding.EncodeToString(owner))
	}
	if o.claim != 0 {
		header.SetMetadata(wire.KeyClaim, o.claim.String())
	}
	return basics.Append(b, header.EntityHeader)
}

// optional leaves a zero off the wire.
func optional[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}

func decodeOwner(w wire.Header) (*Ownership, *wire.Error) {
	text, ok := w.Metadata[wire.KeyOwnership]
	if !ok {
		return nil, nil
	}
	var m pb.OwnershipContext
	b, err := base64.StdEncoding.DecodeString(text)
	if err != nil || proto.Unmarshal(b, &m) != nil {
		return nil, wire.Errorf(wire.EntityInvalid, "%s is not an OwnershipContext in base64", wire.KeyOwnership)
	}
	return &Ownership{m.GetOwnerId(), m.GetGroupId(), m.GetScopes()}, nil
}

func decodeHeader(w wire.Header) Header {
	h := Header{ContentType: w.GetContentType(), Layer: DataLayer(w.GetLayer()), DocID: w.Metadata[wire.KeyDocID], Policy: decodePolicy(w.CompletionPolicy)}
	h.Owner, _ = decodeOwner(w) // an entity with a bad one is refused on arrival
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
