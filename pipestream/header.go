package pipestream

import (
	"cmp"
	"encoding/base64"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/enum"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream/internal/wire"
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

// texts returns every string of o, which may be nil.
func (o *Ownership) texts() []string {
	if o == nil {
		return nil
	}
	return append([]string{o.OwnerID, o.GroupID}, o.Scopes...)
}

// inherit returns h with what a part takes from its tree.
func (h Header) inherit(parent Header) Header {
	h.DocID = cmp.Or(h.DocID, parent.DocID)
	h.Owner = cmp.Or(h.Owner, parent.Owner)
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

// size returns a little more than what h takes on the wire.
func (h Header) size() int {
	const fixed, perEntry = 192, 10
	n := fixed + len(h.ContentType) + len(h.DocID)
	for key, value := range h.Metadata {
		n += perEntry + len(key) + len(value)
	}
	for _, text := range h.Owner.texts() {
		n += perEntry + base64.StdEncoding.EncodedLen(len(text))
	}
	return n
}

// checked returns a copy of h that is fit to send, and that shares nothing with the application's.
func (h Header) checked(maxBytes int) (Header, error) {
	if fault := h.check(maxBytes); fault != nil {
		return Header{}, exportError(fault)
	}
	h.Metadata = maps.Clone(h.Metadata)
	if h.Owner != nil {
		h.Owner = new(*h.Owner)
		h.Owner.Scopes = slices.Clone(h.Owner.Scopes)
	}
	if h.Policy != nil {
		h.Policy = new(*h.Policy)
	}
	return h, nil
}

func (h Header) check(maxBytes int) *wire.Error {
	for key, value := range h.Metadata {
		if strings.HasPrefix(key, wire.ReservedPrefix) {
			return wire.Errorf(wire.EntityInvalid, "the metadata key %s is reserved", printable.Excerpt([]byte(key)))
		}
		if !utf8.ValidString(key) || !utf8.ValidString(value) {
			return wire.Errorf(wire.EntityInvalid, "the metadata under %s is not UTF-8", printable.Excerpt([]byte(key)))
		}
	}
	if h.Layer > CustomEntity {
		return wire.Errorf(wire.EntityInvalid, "data layer %d is not defined", h.Layer)
	}
	if !utf8.ValidString(h.ContentType) || !utf8.ValidString(h.DocID) {
		return wire.Errorf(wire.EntityInvalid, "the content type or the document ID is not UTF-8")
	}
	for _, text := range h.Owner.texts() {
		if !utf8.ValidString(text) {
			return wire.Errorf(wire.EntityInvalid, "the ownership is not UTF-8")
		}
	}
	if h.size() > min(maxBytes, wire.MaxLength) {
		return wire.Errorf(wire.EntityTooLarge, "the header is above the limit of %d bytes (Options.MaxHeaderBytes)", maxBytes)
	}
	return h.Policy.check()
}
