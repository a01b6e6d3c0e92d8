package pipestream

import (
	"encoding/base64"
	"maps"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// encodeExtras returns the fields of the entity's header that are not among the [wire.Basics], or nil.
func (o *outbound) encodeExtras() *pb.EntityHeader {
	extras := o.header.encodeExtras(o.claim)
	if !o.sender.engine.limits.Revised {
		if o.header.Policy != nil {
			wire.SetMaxRetryDelay(extras.CompletionPolicy, 0)
		}
		return extras
	}

	if retries, ok := o.sendersRetries(); ok {
		if extras == nil {
			extras = &pb.EntityHeader{}
		}
		wire.Header{EntityHeader: extras}.SetMetadata(wire.KeyRetries, strconv.Itoa(retries))
	}
	return extras
}

// sendersRetries returns how many attempts at a leaf have failed, if it is this end that retries it.
func (o *outbound) sendersRetries() (retries int, ok bool) {
	if s := o.poolSending(); s != nil && s.poolRetries {
		return s.retries, true
	}
	if o.part == nil || o.part.tree != nil {
		return 0, false
	}
	retries = o.part.doc.root.tree.retries
	return retries, retries > 0
}

// encodeExtras returns the fields of a checked header that are not among the
// [wire.Basics], or nil if there are none. claim is the one that the entity redeems, or 0.
func (h *Header) encodeExtras(claim ClaimID) *pb.EntityHeader {
	if len(h.Metadata) == 0 && h.Policy == nil && h.DocID == "" && h.Owner == nil && claim == 0 {
		return nil
	}
	extras := wire.Header{EntityHeader: &pb.EntityHeader{
		Metadata:         maps.Clone(h.Metadata),
		CompletionPolicy: h.Policy.encode(),
	}}
	if h.DocID != "" {
		extras.SetMetadata(wire.KeyDocID, h.DocID)
	}
	if h.Owner != nil {
		extras.SetMetadata(wire.KeyOwnership, encodeOwner(h.Owner))
	}
	if claim != 0 {
		extras.SetMetadata(wire.KeyClaim, claim.String())
	}
	return extras.EntityHeader
}

// decodeHeader returns the application's view of a header, without the reserved metadata.
func decodeHeader(w wire.Header) Header {
	// An entity with a bad owner is refused on arrival.
	owner, _ := decodeOwner(w)
	h := Header{
		ContentType: w.GetContentType(),
		Layer:       DataLayer(w.GetLayer()),
		DocID:       w.Metadata[wire.KeyDocID],
		Owner:       owner,
		Policy:      decodePolicy(w.CompletionPolicy),
	}
	for key, value := range w.Metadata {
		if strings.HasPrefix(key, wire.ReservedPrefix) {
			continue
		}
		if h.Metadata == nil {
			h.Metadata = make(map[string]string, len(w.Metadata))
		}
		h.Metadata[key] = value
	}
	return h
}

func encodeOwner(owner *Ownership) string {
	// Marshal can only fail on text that is not UTF-8, which has been checked.
	b, _ := proto.Marshal(&pb.OwnershipContext{
		OwnerId: optional(owner.OwnerID),
		GroupId: optional(owner.GroupID),
		Scopes:  owner.Scopes,
	})
	return base64.StdEncoding.EncodeToString(b)
}

// decodeOwner returns nil for a header that names no owner.
func decodeOwner(w wire.Header) (*Ownership, *wire.Error) {
	text, ok := w.Metadata[wire.KeyOwnership]
	if !ok {
		return nil, nil
	}
	var m pb.OwnershipContext
	b, err := base64.StdEncoding.DecodeString(text)
	if err == nil {
		err = proto.Unmarshal(b, &m)
	}
	if err != nil {
		return nil, wire.Errorf(wire.EntityInvalid, "%s is not an OwnershipContext in base64", wire.KeyOwnership)
	}
	return &Ownership{OwnerID: m.GetOwnerId(), GroupID: m.GetGroupId(), Scopes: m.GetScopes()}, nil
}

// optional returns the value for a Protobuf field, which leaves a zero off the wire.
func optional[T comparable](v T) *T {
	var zero T
	if v == zero {
		return nil
	}
	return &v
}
