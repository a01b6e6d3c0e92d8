package dissect

import (
	"encoding/hex"
	"encoding/json"
	"strconv"
)

// An object is a JSON object that keeps the order of its members.
type object []member

// A member is one name of an object, with its value already encoded as JSON.
type member struct {
	name  string
	value []byte
}

func (o object) encode() []byte {
	b := []byte{'{'}
	for i, m := range o {
		if i > 0 {
			b = append(b, ',')
		}
		b = append(b, quote(m.name)...)
		b = append(b, ':')
		b = append(b, m.value...)
	}
	return append(b, '}')
}

func quote(s string) []byte {
	b, _ := json.Marshal(s) // a string always encodes
	return b
}

func text(name, value string) member {
	return member{name: name, value: quote(value)}
}

func boolean(name string, value bool) member {
	return member{name: name, value: strconv.AppendBool(nil, value)}
}

func number[T ~uint8 | ~uint16 | ~uint32 | ~int32 | ~int](name string, value T) member {
	return member{name: name, value: strconv.AppendInt(nil, int64(value), 10)}
}

// decimal shows a 64-bit integer as a string, since many readers of JSON would round it as a number.
func decimal(name string, value uint64) member {
	return text(name, strconv.FormatUint(value, 10))
}

func hexBytes(name string, value []byte) member {
	return text(name, hex.EncodeToString(value))
}

func nested(name string, value object) member {
	return member{name: name, value: value.encode()}
}
