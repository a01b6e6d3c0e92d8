package dissect

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"strconv"

	"google.golang.org/protobuf/reflect/protoreflect"
)

// An object is a JSON object that keeps the order of its members.
type object []member

type member struct {
	name  string
	value []byte // JSON
}

func (o object) encode() []byte {
	b := []byte{'{'}
	for i, m := range o {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(append(append(b, quote(m.name)...), ':'), m.value...)
	}
	return append(b, '}')
}

func quote(s string) []byte {
	b, _ := json.Marshal(s) // a string always encodes
	return b
}

func text(name, value string) member { return member{name, quote(value)} }

func boolean(name string, value bool) member { return member{name, strconv.AppendBool(nil, value)} }

func decimal(name string, value uint64) member { return text(name, strconv.FormatUint(value, 10)) }

func number[T ~uint8 | ~uint16 | ~uint32 | ~int32 | ~int](name string, value T) member {
	return member{name, strconv.AppendInt(nil, int64(value), 10)}
}

func typed(name string, o object) object { return append(object{text("type", name)}, o...) }

// fields returns those of a message that are present, in the order of its schema.
func fields(m protoreflect.Message) (o object) {
	all := m.Descriptor().Fields()
	for i := range all.Len() {
		if f := all.Get(i); m.Has(f) {
			o = append(o, field(f, m.Get(f)))
		}
	}
	return o
}

func field(f protoreflect.FieldDescriptor, v protoreflect.Value) member {
	name := string(f.Name())
	if f.IsMap() {
		var entries object
		for key, value := range v.Map().Range {
			entries = append(entries, text(key.String(), value.String()))
		}
		slices.SortFunc(entries, func(a, b member) int { return cmp.Compare(a.name, b.name) })
		return member{name, entries.encode()}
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
		return text(name, fmt.Sprintf("%08x", math.Float32bits(float32(v.Float()))))
	case protoreflect.BytesKind:
		return text(name, hex.EncodeToString(v.Bytes()))
	case protoreflect.MessageKind:
		return member{name, fields(v.Message()).encode()}
	}
	return text(name, v.String())
}
