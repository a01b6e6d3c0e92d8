package lazilycmd

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"unicode/utf8"

	"github.com/triwire/triwire/lazily"
)

// A spelling is how people read and type the values of one tag.
type spelling struct {
	show  func(payload []byte) (string, error)
	parse func(text string) ([]byte, error)
}

// spelled is for a type whose values are typed as JSON has them.
func spelled[T any]() spelling {
	t := lazily.TypeOf[T]()
	return spelling{
		func(payload []byte) (string, error) {
			v, err := t.Decode(payload)
			return fmt.Sprint(v), err
		},
		func(text string) ([]byte, error) {
			var v *T
			if json.Unmarshal([]byte(text), &v) != nil || v == nil {
				return nil, fmt.Errorf("%q is no %s", text, t.Tag)
			}
			return t.Encode(*v)
		},
	}
}

func verbatim(valid func([]byte) bool) spelling {
	return spelling{
		func(payload []byte) (string, error) { return string(payload), nil },
		func(text string) ([]byte, error) {
			if !valid([]byte(text)) {
				return nil, errors.New("the value is malformed")
			}
			return []byte(text), nil
		},
	}
}

var spellings = map[string]spelling{
	"i8": spelled[int8](), "i16": spelled[int16](), "i32": spelled[int32](), "i64": spelled[int64](),
	"u8": spelled[uint8](), "u16": spelled[uint16](), "u32": spelled[uint32](), "u64": spelled[uint64](),
	"f32": spelled[float32](), "f64": spelled[float64](), "bool": spelled[bool](),
	"string": verbatim(utf8.Valid), "text/plain": verbatim(utf8.Valid), "json": verbatim(json.Valid),
}

// showValue returns the start of a value, or else its size.
func showValue(n lazily.Node) string {
	if n.Value.Opaque || n.Value.Blob != nil {
		return "opaque"
	}
	if s, ok := spellings[n.TypeTag]; ok {
		if text, err := s.show(n.Value.Payload); err == nil {
			return cmp.Or(fmt.Sprintf("%.40s", text), "empty")
		}
	}
	return fmt.Sprint(len(n.Value.Payload), " bytes")
}
