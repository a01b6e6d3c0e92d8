package lazilycmd

import (
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/triwire/triwire/lazily"
)

// A valueFormat is how people read and type the values of one type tag.
type valueFormat struct {
	show  func(payload []byte) (string, error)
	parse func(text string) ([]byte, error)
}

// valueFormats has the format of each type tag that the command knows.
var valueFormats = map[string]valueFormat{
	"i8":         scalarFormat[int8](),
	"i16":        scalarFormat[int16](),
	"i32":        scalarFormat[int32](),
	"i64":        scalarFormat[int64](),
	"u8":         scalarFormat[uint8](),
	"u16":        scalarFormat[uint16](),
	"u32":        scalarFormat[uint32](),
	"u64":        scalarFormat[uint64](),
	"f32":        scalarFormat[float32](),
	"f64":        scalarFormat[float64](),
	"bool":       scalarFormat[bool](),
	"string":     textFormat(utf8.Valid),
	"text/plain": textFormat(utf8.Valid),
	"json":       textFormat(json.Valid),
}

// scalarFormat returns the format of a number or a bool, which is typed as in JSON.
func scalarFormat[T any]() valueFormat {
	typ := lazily.TypeOf[T]()
	return valueFormat{
		show: func(payload []byte) (string, error) {
			value, err := typ.Decode(payload)
			if err != nil {
				return "", err
			}
			return fmt.Sprint(value), nil
		},
		parse: func(text string) ([]byte, error) {
			var value *T // A pointer tells null from zero.
			err := json.Unmarshal([]byte(text), &value)
			if err != nil || value == nil {
				return nil, fmt.Errorf("%q is no %s", text, typ.Tag)
			}
			return typ.Encode(*value)
		},
	}
}

// textFormat returns the format of a payload that is its own text, if valid accepts that.
func textFormat(valid func([]byte) bool) valueFormat {
	return valueFormat{
		show: func(payload []byte) (string, error) {
			return string(payload), nil
		},
		parse: func(text string) ([]byte, error) {
			payload := []byte(text)
			if !valid(payload) {
				return nil, errors.New("the value is malformed")
			}
			return payload, nil
		},
	}
}

// showValue returns the start of a node's value, or its size if the value cannot be shown.
func showValue(node lazily.Node) string {
	if node.Value.Opaque || node.Value.Blob != nil {
		return "opaque"
	}

	size := fmt.Sprintf("%d bytes", len(node.Value.Payload))
	format, ok := valueFormats[node.TypeTag]
	if !ok {
		return size
	}
	text, err := format.show(node.Value.Payload)
	if err != nil {
		return size
	}
	if text == "" {
		return "empty"
	}
	return fmt.Sprintf("%.40s", text)
}
