package gs1

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"time"

	"github.com/triwire/triwire/gs1/glyph"
)

// An Event is the payload of a ui or err frame: a [Progress], [Log],
// [Artifact], [Metric], [ErrorEvent] or [CustomEvent]. Every field is optional,
// and Extra holds those that the type does not know.
//
// In a payload, the entries of Extra and Fields stand beside the other fields.
// In JSON, they are an object under "extra" or "fields". Text that is not UTF-8
// is mended, as [glyph.ValueOf] mends it.
type Event interface {
	describe() description
}

// A description has the parts of an event that its payload and its JSON spell differently.
type description struct {
	name   string                 // the GLYPH type name
	extra  map[string]glyph.Value // the fields that have no Go field
	custom bool                   // whether the parts are those of a CustomEvent
}

// These are the JSON keys of the parts of a description.
const (
	extraKey        = "extra"
	customNameKey   = "type"
	customFieldsKey = "fields"
)

// Progress says how far the work has come.
type Progress struct {
	Pct   float64                `json:"pct"` // from 0 to 1
	Msg   string                 `json:"msg,omitempty"`
	Extra map[string]glyph.Value `json:"extra,omitempty"`
}

// A Log is a line of a log.
type Log struct {
	Level string                 `json:"level,omitempty"` // debug, info, warn or error
	Msg   string                 `json:"msg,omitempty"`
	Time  time.Time              `json:"ts,omitzero"`
	Extra map[string]glyph.Value `json:"extra,omitempty"`
}

// An Artifact points to something that the work made.
type Artifact struct {
	Name  string                 `json:"name,omitempty"`
	MIME  string                 `json:"mime,omitempty"`
	Ref   string                 `json:"ref,omitempty"`
	Extra map[string]glyph.Value `json:"extra,omitempty"`
}

// A Metric is a measurement.
type Metric struct {
	Name  string                 `json:"name,omitempty"`
	Value float64                `json:"value"`
	Unit  string                 `json:"unit,omitempty"`
	Extra map[string]glyph.Value `json:"extra,omitempty"`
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
	Extra    map[string]glyph.Value `json:"extra,omitempty"`
}

// A CustomEvent is an event of any other type. With no Type it is a plain map.
type CustomEvent struct {
	Type   string                 `json:"type,omitempty"`
	Fields map[string]glyph.Value `json:"fields,omitempty"`
}

func (e Progress) describe() description   { return description{name: "Progress", extra: e.Extra} }
func (e Log) describe() description        { return description{name: "Log", extra: e.Extra} }
func (e Artifact) describe() description   { return description{name: "Artifact", extra: e.Extra} }
func (e Metric) describe() description     { return description{name: "Metric", extra: e.Extra} }
func (e ErrorEvent) describe() description { return description{name: "Error", extra: e.Extra} }

func (e CustomEvent) describe() description {
	return description{name: e.Type, extra: e.Fields, custom: true}
}

// fields returns the fields of the payload, given the whole event as glyph.ValueOf converts it.
func (d description) fields(event glyph.Value) (map[string]glyph.Value, error) {
	fields := maps.Collect(event.Entries())

	// A type that embeds an event may have fields of its own under these keys, and those stay.
	key := extraKey
	if d.custom {
		key = customFieldsKey
		if d.name != "" && fields[customNameKey].Text() == d.name {
			delete(fields, customNameKey)
		}
	}
	if len(d.extra) == 0 {
		return fields, nil
	}
	extra, err := glyph.ValueOf(d.extra, nil)
	if err != nil {
		return nil, err
	}
	if fields[key].Equal(extra) {
		delete(fields, key)
	}

	// A Go field wins over an extra one of the same name.
	all := maps.Collect(extra.Entries())
	maps.Copy(all, fields)
	return all, nil
}

// eventFrame spells an event as other implementations do: Progress{pct=0.5}.
func eventFrame(e Event) (Frame, error) {
	event, err := glyph.ValueOf(e, nil)
	if err != nil {
		return Frame{}, err
	}
	if event.Kind() == glyph.KindNull {
		return Frame{}, errors.New("gs1: the event is nil")
	}

	d := e.describe()
	fields, err := d.fields(event)
	if err != nil {
		return Frame{}, err
	}

	var v glyph.Value
	if d.name == "" {
		v = glyph.Map(fields)
	} else {
		v = glyph.Struct(d.name, fields)
	}
	payload, err := v.MarshalText()
	if err != nil {
		return Frame{}, err
	}

	if d.name == "Error" {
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
	// A field that is named like Extra is in Extra already, as any other unknown one is.
	fields := maps.Collect(v.Entries())
	maps.DeleteFunc(fields, func(key string, _ glyph.Value) bool { return strings.EqualFold(key, extraKey) })

	if err := glyph.Map(fields).Decode(&e); err != nil {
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
