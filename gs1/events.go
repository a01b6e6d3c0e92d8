package gs1

import (
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/triwire/triwire/gs1/glyph"
)

// An Event is the payload of a ui or err frame: a [Progress], [Log],
// [Artifact], [Metric], [ErrorEvent] or [CustomEvent]. Every field is optional,
// and Extra holds those that the type does not know.
type Event interface {
	// describe returns the GLYPH type name, and the fields that have no Go field.
	describe() (name string, extra map[string]glyph.Value)
}

// Progress says how far the work has come.
type Progress struct {
	Pct   float64                `json:"pct"` // from 0 to 1
	Msg   string                 `json:"msg,omitempty"`
	Extra map[string]glyph.Value `json:"-"`
}

// A Log is a line of a log.
type Log struct {
	Level string                 `json:"level,omitempty"` // debug, info, warn or error
	Msg   string                 `json:"msg,omitempty"`
	Time  time.Time              `json:"ts,omitzero"`
	Extra map[string]glyph.Value `json:"-"`
}

// An Artifact points to something that the work made.
type Artifact struct {
	Name  string                 `json:"name,omitempty"`
	MIME  string                 `json:"mime,omitempty"`
	Ref   string                 `json:"ref,omitempty"`
	Extra map[string]glyph.Value `json:"-"`
}

// A Metric is a measurement.
type Metric struct {
	Name  string                 `json:"name,omitempty"`
	Value float64                `json:"value"`
	Unit  string                 `json:"unit,omitempty"`
	Extra map[string]glyph.Value `json:"-"`
}

// An ErrorEvent reports a failure. It travels in an err frame.
type ErrorEvent struct {
	Code Code   `json:"code,omitempty"`
	Msg  string `json:"msg,omitempty"`
	// SID and Seq name the frame that the error is about, if there is one.
	SID      *uint64                `json:"sid,omitempty"`
	Seq      *uint64                `json:"seq,omitempty"`
	Expected string                 `json:"expected,omitempty"`
	Got      string                 `json:"got,omitempty"`
	Extra    map[string]glyph.Value `json:"-"`
}

// A CustomEvent is an event of any other type. With no Type it is a plain map.
type CustomEvent struct {
	Type   string                 `json:"-"`
	Fields map[string]glyph.Value `json:"-"`
}

func (e Progress) describe() (string, map[string]glyph.Value)    { return "Progress", e.Extra }
func (e Log) describe() (string, map[string]glyph.Value)         { return "Log", e.Extra }
func (e Artifact) describe() (string, map[string]glyph.Value)    { return "Artifact", e.Extra }
func (e Metric) describe() (string, map[string]glyph.Value)      { return "Metric", e.Extra }
func (e ErrorEvent) describe() (string, map[string]glyph.Value)  { return "Error", e.Extra }
func (e CustomEvent) describe() (string, map[string]glyph.Value) { return e.Type, e.Fields }

// eventFrame spells an event as other implementations do: Progress{pct=0.5}.
func eventFrame(e Event) (Frame, error) {
	known, err := glyph.ValueOf(e, nil)
	if err != nil {
		return Frame{}, err
	}
	if known.Kind() == glyph.KindNull {
		return Frame{}, errors.New("gs1: the event is nil")
	}

	// A Go field wins over an extra one of the same name.
	name, extra := e.describe()
	fields := map[string]glyph.Value{}
	maps.Copy(fields, extra)
	maps.Insert(fields, known.Entries())

	var v glyph.Value
	if name == "" {
		v = glyph.Map(fields)
	} else {
		v = glyph.Struct(name, fields)
	}
	payload, err := v.MarshalText()
	if err != nil {
		return Frame{}, err
	}

	if name == "Error" {
		return Frame{Kind: KindErr, Payload: payload}, nil
	}
	return Frame{Kind: KindUI, Payload: payload}, nil
}

// specificationTypes maps the type field of the specification's UIEvent to type names.
var specificationTypes = map[string]string{
	"progress": "Progress",
	"log":      "Log",
	"artifact": "Artifact",
	"metric":   "Metric",
}

// ParseEvent reads the payload of a ui or err frame. It takes the spelling of
// other implementations, Progress{pct=0.5}, and that of the specification,
// UIEvent@(type "progress" pct 0.5).
func ParseEvent(payload []byte) (Event, error) {
	v, err := glyph.Parse(payload, nil)
	if err != nil {
		return nil, err
	}
	if v.Kind() != glyph.KindStruct && v.Kind() != glyph.KindMap {
		return nil, ErrPayload.errorf("expected a struct or map as the event, found %s", v.Kind())
	}

	name := v.Name()
	fields := maps.Collect(v.Entries())
	if name == "UIEvent" {
		if typeName, ok := specificationTypes[v.Get("type").Text()]; ok {
			name = typeName
			delete(fields, "type")
		}
	}

	switch name {
	case "Progress":
		return decodeEvent(v, Progress{Extra: without(fields, "pct", "msg")})
	case "Log":
		return decodeEvent(v, Log{Extra: without(fields, "level", "msg", "ts")})
	case "Artifact":
		return decodeEvent(v, Artifact{Extra: without(fields, "name", "mime", "ref")})
	case "Metric":
		return decodeEvent(v, Metric{Extra: without(fields, "name", "value", "unit")})
	case "Error", "Err":
		return decodeEvent(v, ErrorEvent{Extra: without(fields, "code", "msg", "sid", "seq", "expected", "got")})
	}
	return CustomEvent{Type: name, Fields: fields}, nil
}

// decodeEvent fills in the Go fields of e from v.
func decodeEvent[E Event](v glyph.Value, e E) (Event, error) {
	if err := v.Decode(&e); err != nil {
		return nil, fmt.Errorf("gs1: %s event: %w", v.Name(), err)
	}
	return e, nil
}

// without deletes the named fields, and returns the rest, or nil if none is left.
func without(fields map[string]glyph.Value, names ...string) map[string]glyph.Value {
	for _, name := range names {
		delete(fields, name)
	}
	if len(fields) == 0 {
		return nil
	}
	return fields
}
