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
func (k Kind) MarshalText() ([]byte, error) { return appendKind(nil, k), nil }

// UnmarshalText accepts a name, a number from 0 to 255, or "unknown(N)".
func (k *Kind) UnmarshalText(text []byte) error {
	kind, ok := parseKind(text)
	if !ok {
		return fmt.Errorf("gs1: kind %s is not %s", printable.Excerpt(text), keys[keyKind].form)
	}
	*k = kind
	return nil
}

// appendKind never writes "unknown(N)": other implementations write that but
// cannot read it, while all of them read the bare number.
func appendKind(b []byte, k Kind) []byte {
	if int(k) < len(kindNames) {
		return append(b, kindNames[k]...)
	}
	return strconv.AppendUint(b, uint64(k), 10)
}

func namedKind(text []byte) (Kind, bool) {
	for k, name := range &kindNames {
		if len(text) == len(name) && text[0] == name[0] && string(text) == name {
			return Kind(k), true
		}
	}
	return 0, false
}

func parseKind(text []byte) (Kind, bool) {
	if k, ok := namedKind(text); ok {
		return k, true
	}
	if rest, ok := bytes.CutPrefix(text, []byte("unknown(")); ok {
		if text, ok = bytes.CutSuffix(rest, []byte(")")); !ok {
			return 0, false
		}
	}
	n, ok := parseDecimal(text, math.MaxUint8)
	return Kind(n), ok
}
