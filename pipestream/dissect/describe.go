package dissect

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// describe returns the JSON of a control frame.
func describe(f wire.Frame) object {
	switch f := f.(type) {
	case wire.Status:
		return withType("status", statusFields(f))
	case wire.Digest:
		return withType("scope_digest", object{
			number("scope_id", f.Scope),
			decimal("processed", f.Processed),
			decimal("succeeded", f.Succeeded),
			decimal("failed", f.Failed),
			decimal("deferred", f.Deferred),
			hexBytes("root", f.Root[:]),
		})
	case wire.Barrier:
		return withType("barrier", object{
			boolean("released", f.Released),
			number("barrier_id", f.ID),
			number("parent_id", f.Parent),
		})
	case wire.Capabilities:
		return withType("capabilities", capabilityFields(f))
	case wire.Checkpoint:
		return withType("checkpoint", messageFields(f.ProtoReflect()))
	case wire.Detail:
		return withType("detail", detailFields(f))
	case wire.Resume:
		return withType("resume", messageFields(f.ProtoReflect()))
	case wire.ClaimQuery:
		return withType("claim_query", messageFields(f.ProtoReflect()))
	case wire.Reply:
		return withType("reply", messageFields(f.ProtoReflect()))
	case wire.Drain:
		return withType("drain", nil)
	case wire.Skipped:
		return withType("skipped", object{
			number("code", f.Type),
			number("length", f.Length),
		})
	}
	return withType("unknown", nil)
}

// withType returns fields behind a member that names the type of their frame.
func withType(name string, fields object) object {
	return append(object{text("type", name)}, fields...)
}

func detailFields(d wire.Detail) object {
	o := object{
		number("scope_id", d.Scope),
		number("entity_id", d.ID),
		number("code", d.Code),
		text("message", d.Reason),
	}
	if d.Permanent {
		o = append(o, boolean("permanent", true))
	}
	if d.Retried {
		o = append(o, boolean("retried", true))
	}
	return o
}

// capabilityFields returns the draft's fields, and those of the Offer if it names a revision.
func capabilityFields(c wire.Capabilities) object {
	o := messageFields(c.ProtoReflect())
	if c.Offer.GetRevision() > 0 {
		o = append(o, nested("offer", messageFields(c.Offer.ProtoReflect())))
	}
	return o
}

func statusFields(s wire.Status) object {
	o := object{
		number("status", s.Stat),
		number("entity_id", s.ID),
		number("scope_id", s.Scope),
		number("depth", s.Depth),
	}
	if s.Cursor != 0 {
		o = append(o, number("cursor", s.Cursor))
	}
	if y := s.Yield; y != nil {
		o = append(o, number("yield_reason", y.Reason), hexBytes("yield_token", y.Token))
	}
	if c := s.Claim; c != nil {
		o = append(o, decimal("claim_id", c.ID), decimal("claim_expiry", c.Expiry))
	}
	return o
}

// messageFields returns the fields that are present in a message, in the order of its schema.
func messageFields(m protoreflect.Message) object {
	var o object
	schema := m.Descriptor().Fields()
	for i := range schema.Len() {
		f := schema.Get(i)
		if m.Has(f) {
			o = append(o, messageField(f, m.Get(f)))
		}
	}
	if policy, ok := m.Interface().(*pb.CompletionPolicy); ok && wire.MaxRetryDelay(policy) > 0 {
		o = append(o, number("max_retry_delay_ms", wire.MaxRetryDelay(policy)))
	}
	return o
}

func messageField(f protoreflect.FieldDescriptor, v protoreflect.Value) member {
	name := string(f.Name())
	if f.IsMap() {
		return nested(name, mapEntries(v.Map()))
	}
	switch f.Kind() {
	case protoreflect.BoolKind:
		return boolean(name, v.Bool())
	case protoreflect.EnumKind:
		return number(name, v.Enum())
	case protoreflect.Uint32Kind:
		return number(name, uint32(v.Uint()))
	case protoreflect.Uint64Kind:
		return decimal(name, v.Uint())
	case protoreflect.FloatKind:
		bits := math.Float32bits(float32(v.Float()))
		return text(name, fmt.Sprintf("%08x", bits))
	case protoreflect.BytesKind:
		return hexBytes(name, v.Bytes())
	case protoreflect.MessageKind:
		return nested(name, messageFields(v.Message()))
	}
	return text(name, v.String())
}

// mapEntries returns the entries of a map of strings, sorted by key.
func mapEntries(m protoreflect.Map) object {
	var entries object
	for key, value := range m.Range {
		entries = append(entries, text(key.String(), value.String()))
	}
	slices.SortFunc(entries, func(a, b member) int {
		return cmp.Compare(a.name, b.name)
	})
	return entries
}
