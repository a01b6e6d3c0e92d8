package pipestream

import (
	"context"
	"maps"
	"regexp"
	"slices"
	"strings"
)

// A Trace is a W3C Trace Context. It travels as the metadata traceparent and
// tracestate: from the context of a call that sends, to that of the Handler, and
// so on to whatever the Handler sends with it.
type Trace struct{ Parent, State string }

const (
	keyTraceParent = "traceparent"
	keyTraceState  = "tracestate"

	maxTraceParent  = 512 // bounds the fields that a later version may add
	maxTraceState   = 512 // what the W3C asks to be passed on
	maxTraceMembers = 32
	longTraceMember = 128 // a longer member is the first to go from a state that is too long

	optionalSpace = " \t"
)

var (
	traceParent = regexp.MustCompile(`^([0-9a-f]{2})-([0-9a-f]{32})-([0-9a-f]{16})-[0-9a-f]{2}(-[ -~]*)?$`)
	// A member's value is printable ASCII other than the comma and the equals sign.
	traceMember = regexp.MustCompile(`^[a-z0-9][a-z0-9_*/@-]{0,255}=[ -+\--<>-~]{1,256}$`)
)

type traceKey struct{}

// WithTrace returns a context that carries t, unless its Parent is not valid by the W3C's rules.
// A Parent of a later version than 00 is passed on as it is. The State loses members that are
// malformed or repeat a key, and as many whole ones as it takes to fit in 32 members and 512 bytes.
func WithTrace(ctx context.Context, t Trace) context.Context {
	t.Parent = strings.Trim(t.Parent, optionalSpace)
	if !isTraceParent(t.Parent) {
		return ctx
	}
	t.State = fitTraceState(t.State)
	return context.WithValue(ctx, traceKey{}, t)
}

func isTraceParent(parent string) bool {
	if len(parent) > maxTraceParent {
		return false
	}
	fields := traceParent.FindStringSubmatch(parent)
	if fields == nil {
		return false
	}

	version, traceID, parentID, rest := fields[1], fields[2], fields[3], fields[4]
	hasIDs := strings.Trim(traceID, "0") != "" && strings.Trim(parentID, "0") != ""
	fitsVersion := version != "ff" && (version != "00" || rest == "")
	return hasIDs && fitsVersion
}

// fitTraceState returns what may be passed on of a state. One that breaks no rule is returned as it is.
func fitTraceState(state string) string {
	members, isAll := traceMembers(state)
	if isAll && len(state) <= maxTraceState {
		return state
	}

	for len(strings.Join(members, ",")) > maxTraceState {
		victim := len(members) - 1
		for i, member := range members {
			if len(member) > longTraceMember {
				victim = i
			}
		}
		members = slices.Delete(members, victim, victim+1)
	}
	return strings.Join(members, ",")
}

// traceMembers returns the first valid members of a state, and whether it has no others.
func traceMembers(state string) (members []string, isAll bool) {
	isAll = true
	for member := range strings.SplitSeq(state, ",") {
		member = strings.Trim(member, optionalSpace)
		if member == "" {
			continue
		}
		if len(members) == maxTraceMembers {
			return members, false
		}

		key := member[:strings.IndexByte(member, '=')+1]
		hasKey := func(other string) bool { return strings.HasPrefix(other, key) }
		if !traceMember.MatchString(member) || slices.ContainsFunc(members, hasKey) {
			isAll = false
			continue
		}
		members = append(members, member)
	}
	return members, isAll
}

// TraceFrom returns the context's Trace, if it has one.
func TraceFrom(ctx context.Context) (Trace, bool) {
	t, ok := ctx.Value(traceKey{}).(Trace)
	return t, ok
}

// withTrace returns h with the context's trace in its metadata, unless the
// application has put a trace there itself.
func withTrace(ctx context.Context, h Header) Header {
	t, ok := TraceFrom(ctx)
	if !ok || h.Metadata[keyTraceParent] != "" {
		return h
	}
	metadata := map[string]string{}
	maps.Copy(metadata, h.Metadata)
	metadata[keyTraceParent] = t.Parent
	// A state belongs to the parent that it came with.
	delete(metadata, keyTraceState)
	if t.State != "" {
		metadata[keyTraceState] = t.State
	}
	h.Metadata = metadata
	return h
}

// tracedContext returns ctx with the trace of e, or else of the nearest tree above e.
func tracedContext(ctx context.Context, e *Entity) context.Context {
	for ; e != nil; e = e.Parent {
		if parent, ok := e.Metadata[keyTraceParent]; ok {
			return WithTrace(ctx, Trace{Parent: parent, State: e.Metadata[keyTraceState]})
		}
	}
	return ctx
}
