package pipestream

import (
	"context"
	"maps"
	"regexp"
	"unicode/utf8"
)

// A Trace is a W3C Trace Context. It travels as the metadata traceparent and
// tracestate: from the context of a call that sends, to that of the Handler, and
// so on to whatever the Handler sends with it.
type Trace struct{ Parent, State string }

const (
	keyTraceParent = "traceparent"
	keyTraceState  = "tracestate"
	maxTraceState  = 512 // what the W3C asks to be passed on
)

var traceParent = regexp.MustCompile(`^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$`)

type traceKey struct{}

// WithTrace returns a context that carries t, unless its Parent is malformed.
func WithTrace(ctx context.Context, t Trace) context.Context {
	if !traceParent.MatchString(t.Parent) {
		return ctx
	}
	if len(t.State) > maxTraceState || !utf8.ValidString(t.State) {
		t.State = ""
	}
	return context.WithValue(ctx, traceKey{}, t)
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
