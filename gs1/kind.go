package gs1

import (
	"bytes"
	"fmt"
	"math"
	"strconv"

	"github.com/triwire/triwire/internal/printable"
)

// A Kind says what a frame's payload means. Values above [KindPong] are not
// defined yet; they are read and written unchanged.
type Kind uint8

// The kinds of the specification.
const (
	KindDoc   Kind = iota // a whole document or value
	KindPatch             // a change to the last document
	KindRow               // one row of a table
	KindUI                // progress, a log line or an artifact
	KindAck               // receipt of the frame with this SID and Seq
	KindErr               // an error event
	KindPing              // a liveness check
	KindPong              // the answer to a ping
)

var kindNames = [...]string{"doc", "patch", "row", "ui", "ack", "err", "ping", "pong"}

// String returns the kind's name, or "unknown(N)".
func (k Kind) String() string {
	if int(k) < len(kindNames) {
		return kindNames[k]
	}
	return "unknown(" + strconv.Itoa(int(k)) + ")"
}

// MarshalText returns the kind as a header spells it: its name, or its number
// if it has none.
func (k Kind) MarshalText() ([]byte, error) {
	return appendKind(nil, k), nil
}

// UnmarshalText accepts a name, a number from 0 to 255, or "unknown(N)".
func (k *Kind) UnmarshalText(text []byte) error {
	kind, ok := parseKind(text)
	if !ok {
		return fmt.Errorf("gs1: kind %s is not %s", printable.Excerpt(text), keys[keyKind].form)
	}
	*k = kind
	return nil
}

// appendKind appends the kind's name or number. It never writes "unknown(N)": other
// implementations write that but cannot read it, while all of them read the bare number.
func appendKind(b []byte, k Kind) []byte {
	if int(k) < len(kindNames) {
		return append(b, kindNames[k]...)
	}
	return strconv.AppendUint(b, uint64(k), 10)
}

// namedKind returns the kind that has the name text.
func namedKind(text []byte) (Kind, bool) {
	for k, name := range &kindNames {
		// Comparing the length and the first letter saves a call for each other name.
		if len(text) == len(name) && text[0] == name[0] && string(text) == name {
			return Kind(k), true
		}
	}
	return 0, false
}

// parseKind reads a kind in any spelling that [Kind.UnmarshalText] accepts.
func parseKind(text []byte) (Kind, bool) {
	if k, ok := namedKind(text); ok {
		return k, true
	}

	digits, wrapped := bytes.CutPrefix(text, []byte("unknown("))
	if wrapped {
		inner, closed := bytes.CutSuffix(digits, []byte(")"))
		if !closed {
			return 0, false
		}
		digits = inner
	}
	n, ok := parseDecimal(digits, math.MaxUint8)
	return Kind(n), ok
}
