package lazily

import (
	"fmt"

	"github.com/triwire/triwire/lazily/internal/cursor"
)

// This file has the rules that the JSON and postcard decoders share.

// decodeError returns the error for the fault that a decoder found.
func decodeError(c Codec, fault *cursor.Fault) *DecodeError {
	return &DecodeError{Codec: c, Offset: fault.Offset, Reason: fault.Reason, class: fault.Class}
}

// refuseKind fails a message of a kind that the protocol has and this package does not.
func refuseKind(in *cursor.Cursor, kind int) {
	in.FailAs(ErrUnsupportedKind, 0, fmt.Sprintf("%s messages are not supported", kindNames[kind]))
}

// parseKey returns text as a node's key, and fails at offset if it is not a valid one.
func parseKey(in *cursor.Cursor, offset int, text []byte) string {
	key := string(text)
	if err := checkKey(key); err != nil {
		in.Fail(offset, err.Error())
	}
	return key
}

// A tagCache saves an allocation for each node that has the same type tag as the one
// before it, which most have.
type tagCache struct {
	last string
}

// intern returns text as a string.
func (c *tagCache) intern(text []byte) string {
	if string(text) != c.last {
		c.last = string(text)
	}
	return c.last
}
