package lazily

import (
	"fmt"
	"math"
	"slices"

	"github.com/triwire/triwire/internal/enum"
	"github.com/triwire/triwire/internal/printable"
)

// A Codec is an encoding of messages. Both ends must use the same one: the two
// compact layouts cannot be told apart by their bytes.
type Codec uint8

const (
	// JSON is the default, and the only codec that every peer speaks. Its output
	// is byte for byte that of the Rust implementation.
	JSON Codec = iota
	// Binary is the postcard layout of the specification and of the Rust crate
	// up to version 0.12.
	Binary
	// Postcard is the layout of the Rust crate from version 0.13.1, in which
	// each node ends with its optional key.
	Postcard
)

var codecNames = []string{"json", "binary", "postcard"}

// String returns the name that the codec has in a handshake.
func (c Codec) String() string { return enum.Name(c, "Codec", codecNames...) }

// MarshalText returns the codec's name.
func (c Codec) MarshalText() ([]byte, error) {
	if c > Postcard {
		return nil, unknownCodec(c.String())
	}
	return []byte(c.String()), nil
}

// UnmarshalText accepts "json", "binary" or "postcard".
func (c *Codec) UnmarshalText(name []byte) error {
	i := slices.Index(codecNames, string(name))
	if i < 0 {
		return unknownCodec(printable.Excerpt(name))
	}
	*c = Codec(i)
	return nil
}

func unknownCodec(name string) error {
	return fmt.Errorf("lazily: unknown codec %s: want json, binary or postcard", name)
}

// Append appends the canonical encoding of m to b. If m cannot be encoded, it
// returns b unchanged and an error that matches [ErrInvalid].
func (c Codec) Append(b []byte, m Message) ([]byte, error) {
	if c > Postcard {
		return b, unknownCodec(c.String())
	}
	if err := m.check(c); err != nil {
		return b, invalid(err)
	}
	if c == JSON {
		return m.appendJSON(b), nil
	}
	return m.appendPostcard(b, c), nil
}

// Decode decodes one message, which must take up all of b. The message shares
// no memory with b. Bad input gives a [*DecodeError].
func (c Codec) Decode(b []byte) (Message, error) {
	return c.decode(b, math.MaxInt)
}

// decode is Decode with a limit on the items of a list in the compact codecs. JSON needs
// no such limit, since there an item takes little more memory than its text.
func (c Codec) decode(b []byte, maxItems int) (Message, error) {
	switch c {
	case JSON:
		return decodeJSON(b, (*jsonDecoder).message)
	case Binary, Postcard:
		return decodePostcard(b, c, maxItems)
	}
	return Message{}, unknownCodec(c.String())
}
