package wire

import (
	"strings"

	"google.golang.org/protobuf/proto"

	ext "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// This file has the private frames of our extension.

// extensionParser returns the parser of one of our private frames, or nil.
func extensionParser(frameType byte) parser {
	switch frameType {
	case typeDetail:
		return parseDetail
	case typeDrain:
		return parseDrain
	case typeResume:
		return parseResume
	case typeClaimQuery:
		return parseClaimQuery
	case typeReply:
		return parseReply
	default:
		return nil
	}
}

// MaxReason is the longest reason that is sent with an error.
const MaxReason = 1024

// Reason makes s fit to send: UTF-8, and at most MaxReason bytes.
func Reason(s string) string {
	return strings.ToValidUTF8(s[:min(len(s), MaxReason)], "?")
}

// A Detail gives the cause of the status that follows it, since a STATUS has no room for one.
type Detail struct {
	Ref
	Code   Code
	Reason string
	// Permanent and Retried are those of an [Error].
	Permanent, Retried bool
}

// Detail returns the frame that tells a peer with these limits why the entity ref has failed.
func (l Limits) Detail(ref Ref, cause *Error) Detail {
	d := Detail{Ref: ref, Code: cause.Code, Reason: cause.Reason}
	if l.Revised {
		d.Permanent = cause.Permanent
		d.Retried = cause.Retried
	}
	return d
}

// Fault returns the failure that the peer reports with d.
func (d Detail) Fault() *Error {
	return &Error{Code: d.Code, Reason: d.Reason, Remote: true, Permanent: d.Permanent, Retried: d.Retried}
}

// Append implements Frame.
func (d Detail) Append(b []byte) []byte {
	m := &ext.Detail{
		ScopeId:  new(uint32(d.Scope)),
		EntityId: &d.ID,
		Code:     new(uint32(d.Code)),
		Message:  new(Reason(d.Reason)),
	}
	if d.Permanent {
		m.Permanent = new(true)
	}
	if d.Retried {
		m.Retried = new(true)
	}
	return appendSized(append(b, typeDetail), m)
}

func parseDetail(b []byte, limits Limits) (Frame, *Error) {
	var m ext.Detail
	if fault := unmarshal(b, &m); fault != nil {
		return nil, fault
	}
	if fault := limits.CheckScope(m.GetScopeId()); fault != nil {
		return nil, fault
	}
	return Detail{
		Ref:       Ref{Scope: uint16(m.GetScopeId()), ID: m.GetEntityId()},
		Code:      Code(m.GetCode()),
		Reason:    Reason(m.GetMessage()),
		Permanent: m.GetPermanent(),
		Retried:   m.GetRetried(),
	}, nil
}

// Drain says that its sender will start no more roots, other than results.
type Drain struct{}

// Append implements Frame.
func (Drain) Append(b []byte) []byte {
	return appendSized(append(b, typeDrain))
}

func parseDrain([]byte, Limits) (Frame, *Error) {
	return Drain{}, nil
}

// Resume asks that a yielded entity go on.
type Resume struct{ *ext.Resume }

// Append implements Frame.
func (f Resume) Append(b []byte) []byte {
	return appendSized(append(b, typeResume), f.Resume)
}

func parseResume(b []byte, limits Limits) (Frame, *Error) {
	m := new(ext.Resume)
	if fault := unmarshalLayer2(b, m, limits, "RESUME"); fault != nil {
		return nil, fault
	}
	return Resume{m}, nil
}

// ClaimQuery asks about a claim.
type ClaimQuery struct{ *ext.ClaimQuery }

// Append implements Frame.
func (f ClaimQuery) Append(b []byte) []byte {
	return appendSized(append(b, typeClaimQuery), f.ClaimQuery)
}

func parseClaimQuery(b []byte, limits Limits) (Frame, *Error) {
	m := new(ext.ClaimQuery)
	if fault := unmarshalLayer2(b, m, limits, "CLAIM_QUERY"); fault != nil {
		return nil, fault
	}
	return ClaimQuery{m}, nil
}

// Reply answers a Resume or a ClaimQuery.
type Reply struct{ *ext.Reply }

// Append implements Frame.
func (f Reply) Append(b []byte) []byte {
	return appendSized(append(b, typeReply), f.Reply)
}

func parseReply(b []byte, limits Limits) (Frame, *Error) {
	m := new(ext.Reply)
	if fault := unmarshalLayer2(b, m, limits, "REPLY"); fault != nil {
		return nil, fault
	}
	return Reply{m}, nil
}

// unmarshalLayer2 is unmarshal for the body of a frame that needs Layer 2.
func unmarshalLayer2(b []byte, m proto.Message, limits Limits, frameName string) *Error {
	if fault := unmarshal(b, m); fault != nil {
		return fault
	}
	return limits.Need(2, frameName)
}
