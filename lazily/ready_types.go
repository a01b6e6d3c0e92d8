package lazily

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"unicode/utf8"
)

// jsonTag is the tag of [JSONType].
const jsonTag = "json"

// TypeOf returns the ready Type for T, by its underlying type:
//
//	int8 to int64, int       i8 to i64, little-endian; int is i64
//	uint8 to uint64, uint    u8 to u64
//	float32, float64         f32 and f64, IEEE 754 and little-endian
//	bool                     bool, one byte of 0 or 1
//	string                   string, UTF-8
//	[]byte                   bytes
//	json.RawMessage          json
//
// Any other has the tag "opaque" and is opaque. See [JSONType].
func TypeOf[T any]() *Type[T] {
	t := reflect.TypeFor[T]()
	switch {
	case t == reflect.TypeFor[json.RawMessage]():
		return JSONType[T]()
	case t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return reflectedType[T]("bytes", encodeBytes, decodeBytes)
	case t.Kind() == reflect.String:
		return reflectedType[T]("string", encodeString, decodeString)
	case isScalar(t.Kind()):
		return scalarType[T](t)
	}
	return &Type[T]{Tag: "opaque"}
}

// JSONType returns a Type with the tag "json", that uses encoding/json.
func JSONType[T any]() *Type[T] {
	return &Type[T]{
		Tag: jsonTag,
		Encode: func(v T) ([]byte, error) {
			return json.Marshal(v)
		},
		Decode: func(b []byte) (T, error) {
			var v T
			if err := checkUTF8(b); err != nil {
				return v, err
			}
			err := json.Unmarshal(b, &v)
			return v, err
		},
	}
}

// reflectedType returns a Type whose functions reach a T by reflection, so that they
// serve every type with the same underlying one.
func reflectedType[T any](
	tag string,
	encode func(src reflect.Value) ([]byte, error),
	decode func(dst reflect.Value, b []byte) error,
) *Type[T] {
	return &Type[T]{
		Tag: tag,
		Encode: func(v T) ([]byte, error) {
			return encode(reflect.ValueOf(v))
		},
		Decode: func(b []byte) (T, error) {
			var v T
			err := decode(reflect.ValueOf(&v).Elem(), b)
			return v, err
		},
	}
}

func encodeBytes(src reflect.Value) ([]byte, error) {
	return bytes.Clone(src.Bytes()), nil
}

func decodeBytes(dst reflect.Value, b []byte) error {
	dst.SetBytes(bytes.Clone(b))
	return nil
}

func encodeString(src reflect.Value) ([]byte, error) {
	b := []byte(src.String())
	return b, checkUTF8(b)
}

func decodeString(dst reflect.Value, b []byte) error {
	dst.SetString(string(b))
	return checkUTF8(b)
}

func checkUTF8(b []byte) error {
	if !utf8.Valid(b) {
		return errors.New("the text is not UTF-8")
	}
	return nil
}

// maxScalarSize is the number of bytes in the widest scalar.
const maxScalarSize = 8

// isScalar reports whether k is the kind of a bool, an integer or a float.
func isScalar(k reflect.Kind) bool { return k >= reflect.Bool && k <= reflect.Float64 }

// scalarType returns the Type of a bool, an integer or a float. t is the type of T.
func scalarType[T any](t reflect.Type) *Type[T] {
	size := scalarSize(t)
	tag := scalarTag(t.Kind(), size)

	encode := func(src reflect.Value) ([]byte, error) {
		word := binary.LittleEndian.AppendUint64(nil, bitsOf(src))
		return word[:size], nil
	}
	decode := func(dst reflect.Value, b []byte) error {
		if len(b) != size {
			return fmt.Errorf("%s takes %d bytes, and there are %d", tag, size, len(b))
		}
		var word [maxScalarSize]byte
		copy(word[:], b)
		if fits := setBits(dst, binary.LittleEndian.Uint64(word[:]), size); !fits {
			return fmt.Errorf("the value does not fit %v", dst.Type())
		}
		return nil
	}
	return reflectedType[T](tag, encode, decode)
}

// scalarSize returns the bytes that a scalar takes on the wire, which is the same on every platform.
func scalarSize(t reflect.Type) int {
	switch t.Kind() {
	case reflect.Int, reflect.Uint, reflect.Uintptr:
		return maxScalarSize
	}
	return int(t.Size())
}

// scalarTag returns "bool", or a name such as "i32": the kind's initial and its width in bits.
func scalarTag(k reflect.Kind, size int) string {
	if k == reflect.Bool {
		return "bool"
	}
	return k.String()[:1] + strconv.Itoa(8*size)
}

// bitsOf returns a word whose low bytes are the encoding of a scalar.
func bitsOf(src reflect.Value) uint64 {
	switch {
	case src.CanInt():
		return uint64(src.Int())
	case src.CanUint():
		return src.Uint()
	case src.Kind() == reflect.Float32:
		return uint64(math.Float32bits(float32(src.Float())))
	case src.Kind() == reflect.Float64:
		return math.Float64bits(src.Float())
	case src.Bool():
		return 1
	}
	return 0
}

// setBits sets a scalar from the low size bytes of bits, and reports whether the value fits.
func setBits(dst reflect.Value, bits uint64, size int) (fits bool) {
	switch {
	case dst.CanInt():
		unusedBits := 8 * (maxScalarSize - size)
		n := int64(bits<<unusedBits) >> unusedBits // This extends the sign.
		dst.SetInt(n)
		return !dst.OverflowInt(n)
	case dst.CanUint():
		dst.SetUint(bits)
		return !dst.OverflowUint(bits)
	case dst.Kind() == reflect.Float32:
		dst.SetFloat(float64(math.Float32frombits(uint32(bits))))
		return true
	case dst.Kind() == reflect.Float64:
		dst.SetFloat(math.Float64frombits(bits))
		return true
	default:
		dst.SetBool(bits == 1)
		return bits <= 1
	}
}
