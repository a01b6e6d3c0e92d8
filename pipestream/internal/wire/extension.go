package wire

import (
	"cmp"
	"strings"

	"github.com/triwire/triwire/internal/framing"
	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// The private frames of our extension.

// MaxReason is the longest reason that is sent with an error.
const MaxReason = 1024

// Reason makes s fit to send: UTF-8, and at most MaxReason bytes.
func Reason(s string) string {
	return strings.ToValidUTF8(s[:min(len(s), MaxReason)], "?")
}

// A Detail gives the cause of the status that follows it, which has no room for one.
type Detail struct {
	Ref
	Code   Code
	Reason string
}

// Append implements Frame.
func (d Detail) Append(b []byte) []byte {
	return appendSized(append(b, typeDetail), &ext.Detail{
		ScopeId: new(uint32(d.Scope)), EntityId: &d.ID, Code: new(uint32(d.Code)), Message: new(Reason(d.Reason)),
	})
}

func parseDetail(b []byte, limits Limits) (Frame, *Error) {
	var m ext.Detail
	if fault := unmarshal(b, &m); fault != nil {
		return nil, fault
	}
	ref := Ref{Scope: uint16(m.GetScopeId()), ID: m.GetEntityId()}
	return Detail{ref, Code(m.GetCode()), Reason(m.GetMessage())}, limits.CheckScope(m.GetScopeId())
}

// Drain says that its sender will start no more roots, other than results.
type Drain struct{}

// Append implements Frame.
func (Drain) Append(b []byte) []byte { return appendSized(append(b, typeDrain)) }

// Resume asks that a yielded entity go on.
type Resume struct{ *ext.Resume }

// Append implements Frame.
func (f Resume) Append(b []byte) []byte { return appendSized(append(b, typeResume), f.Resume) }

// ClaimQuery asks about a claim.
type ClaimQuery struct{ *ext.ClaimQuery }

// Append implements Frame.
func (f ClaimQuery) Append(b []byte) []byte {
	return appendSized(append(b, typeClaimQuery), f.ClaimQuery)
}

// Reply answers a Resume or a ClaimQuery.
type Reply struct{ *ext.Reply }

// Append implements Frame.
func (f Reply) Append(b []byte) []byte { return appendSized(append(b, typeReply), f.Reply) }

func extensionParser(frameType byte) parser {
	switch frameType {
	case typeDetail:
		return parseDetail
	case typeDrain:
		return func([]byte, Limits) (Frame, *Error) { return Drain{}, nil }
	case typeResume:
		return func(b []byte, limits Limits) (Frame, *Error) {
			f := Resume{new(ext.Resume)}
			return f, cmp.Or(unmarshal(b, f.Resume), limits.Need(2, "RESUME"))
		}
	case typeClaimQuery:
		return func(b []byte, limits Limits) (Frame, *Error) {
			f := ClaimQuery{new(ext.ClaimQuery)}
			return f, cmp.Or(unmarshal(b, f.ClaimQuery), limits.Need(2, "CLAIM_QUERY"))
		}
	case typeReply:
		return func(b []byte, limits Limits) (Frame, *Error) {
			f := Reply{new(ext.Reply)}
			return f, cmp.Or(unmarshal(b, f.Reply), limits.Need(2, "REPLY"))
		}
	}
	return nil
}

// Pad fills the frames in b up to a multiple of block bytes, and at least one.
// A plain peer is sent heartbeats, which may run over by less than their length.
func Pad(b []byte, block int, extension bool) []byte {
	const emptyPadding = 1 + framing.PrefixLen
	size := (len(b) + emptyPadding + block - 1) / block * block
	if extension {
		return Skipped{typePadding, size - len(b) - emptyPadding}.Append(b)
	}
	for len(b) < size {
		b = Status{Ref: Ref{ID: ConnectionLevel}}.Append(b)
	}
	return b
}
