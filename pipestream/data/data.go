// Package data sends and receives the typed payloads of PipeStream's data layers.
//
// The transport never looks into a payload, so these are optional. A [BlobBag] is
// layer 0, a [Semantic] layer 1, and a [Parsed] layer 2. Any other Protobuf message
// travels as layer 3, in a google.protobuf.Any.
package data

import (
	"fmt"
	"io"
	"math"
	"mime"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
	datav1 "github.com/triwire/triwire/proto/pipestream/data/v1"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

type (
	// A BlobBag holds raw bytes, or references to them.
	BlobBag = datav1.BlobBag
	// A Blob is one file of a BlobBag.
	Blob = datav1.Blob
	// A Semantic is a text in chunks, with embeddings and annotations.
	Semantic = datav1.SemanticProcessingResult
	// A Parsed is the fields and tables that a parser found.
	Parsed = datav1.ParsedMetadata
	// A PipeDoc says which document an entity belongs to, and whose that is.
	PipeDoc = pb.PipeDoc
)

// ContentType tells a BlobBag message from raw bytes, which are layer 0 too.
const ContentType = "application/x-protobuf"

const defaultMaxBytes = 64 << 20

// layerOf returns the data layer that a message of m's type travels in.
func layerOf(m proto.Message) pipestream.DataLayer {
	switch m.(type) {
	case *BlobBag:
		return pipestream.BlobBag
	case *Semantic:
		return pipestream.SemanticLayer
	case *Parsed:
		return pipestream.ParsedData
	}
	return pipestream.CustomEntity
}

// needsEnvelope reports whether m travels inside a google.protobuf.Any, and is not one itself.
func needsEnvelope(m proto.Message) bool {
	_, isEnvelope := m.(*anypb.Any)
	return layerOf(m) == pipestream.CustomEntity && !isEnvelope
}

// Marshal returns m as a payload, and h with the content type and layer to match.
//
// Payloads of one of the first three layers that are joined end to end read as
// one message, whose lists are those of all.
func Marshal(h pipestream.Header, m proto.Message) (_ pipestream.Header, payload []byte, err error) {
	h.ContentType = ContentType
	h.Layer = layerOf(m)
	if needsEnvelope(m) {
		m, err = anypb.New(m)
		if err != nil {
			return h, nil, err
		}
	}
	payload, err = proto.MarshalOptions{Deterministic: true}.Marshal(m)
	return h, payload, err
}

// Write makes m the result. For a further message, see [Marshal].
func Write(w *pipestream.ResultWriter, m proto.Message) error {
	h, payload, err := Marshal(w.Header, m)
	if err != nil {
		return err
	}
	w.Header = h
	_, err = w.Write(payload)
	return err
}

// Holds reports whether a payload with this header is a message of m's layer.
func Holds(h pipestream.Header, m proto.Message) bool {
	mediaType, _, _ := mime.ParseMediaType(h.ContentType)
	switch mediaType {
	case ContentType, "application/protobuf":
		return h.Layer == layerOf(m)
	case "", "application/octet-stream":
		// In layer 0, such a payload is raw bytes and not a BlobBag.
		return h.Layer == layerOf(m) && h.Layer != pipestream.BlobBag
	}
	return false
}

// Read reads a payload of up to maxBytes into m, or up to 64 MiB if that is 0. An
// *anypb.Any takes any payload of layer 3. One of another layer or type is refused
// with [pipestream.CodeEntityInvalid].
func Read(h pipestream.Header, body io.Reader, m proto.Message, maxBytes int64) error {
	name := m.ProtoReflect().Descriptor().FullName()
	if !Holds(h, m) {
		return invalid("expected a %s, found the content type %.100q in data layer %d", name, h.ContentType, h.Layer)
	}

	// Reading one byte more than the limit shows whether the payload is above it.
	option.Default(&maxBytes, defaultMaxBytes)
	maxBytes = min(maxBytes, math.MaxInt64-1)
	payload, err := io.ReadAll(io.LimitReader(body, maxBytes+1))
	if err != nil {
		return err
	}
	if int64(len(payload)) > maxBytes {
		return &pipestream.Error{
			Code:   pipestream.CodeEntityTooLarge,
			Reason: fmt.Sprintf("the %s is above the limit of %d bytes (maxBytes of data.Read)", name, maxBytes),
		}
	}

	if err := unmarshal(payload, m); err != nil {
		return invalid("the payload is not a %s: %v", name, err)
	}
	return nil
}

// unmarshal decodes a payload into m, out of its envelope if it has one.
func unmarshal(payload []byte, m proto.Message) error {
	if !needsEnvelope(m) {
		return proto.Unmarshal(payload, m)
	}
	var envelope anypb.Any
	if err := proto.Unmarshal(payload, &envelope); err != nil {
		return err
	}
	return envelope.UnmarshalTo(m)
}

func invalid(format string, args ...any) error {
	return &pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: fmt.Sprintf(format, args...)}
}

// Bag returns a BlobBag of the blobs.
func Bag(blobs ...*Blob) *BlobBag {
	list := &datav1.Blobs{Blobs: blobs}
	return &BlobBag{BlobData: &datav1.BlobBag_Blobs{Blobs: list}}
}

// Blobs returns what a BlobBag holds, in either of its forms.
func Blobs(bag *BlobBag) []*Blob {
	if blob := bag.GetBlob(); blob != nil {
		return []*Blob{blob}
	}
	return bag.GetBlobs().GetBlobs()
}

// DocOf returns the draft's description of an entity.
func DocOf(e *pipestream.Entity) *PipeDoc {
	doc := &PipeDoc{DocId: new(e.DocID), EntityId: new(e.ID.Entity)}
	if o := e.Owner; o != nil {
		doc.Ownership = &pb.OwnershipContext{
			OwnerId: new(o.OwnerID),
			GroupId: new(o.GroupID),
			Scopes:  o.Scopes,
		}
	}
	return doc
}

// HeaderOf returns the header that sends an entity of that document. The connection
// chooses the entity's ID.
func HeaderOf(doc *PipeDoc) pipestream.Header {
	h := pipestream.Header{DocID: doc.GetDocId()}
	if o := doc.GetOwnership(); o != nil {
		h.Owner = &pipestream.Ownership{
			OwnerID: o.GetOwnerId(),
			GroupID: o.GetGroupId(),
			Scopes:  o.GetScopes(),
		}
	}
	return h
}
