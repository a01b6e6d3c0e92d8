package gs1cmd

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/triwire/triwire/gs1"
)

const frameLineHelp = `A line is

  {"sid":1,"seq":5,"kind":"patch","payload":"...","crc":"8 hex","base":"64 hex","final":true}

An unknown kind is its number. payload_hex replaces payload when that is not
UTF-8. Absent fields are left out.`

// A frameLine is a frame as one line of JSON. A nil field is absent, which is not the same as empty.
type frameLine struct {
	SID        json.Number `json:"sid"`
	Seq        json.Number `json:"seq"`
	Kind       *lineKind   `json:"kind"`
	Payload    *string     `json:"payload,omitempty"`
	PayloadHex *string     `json:"payload_hex,omitempty"`
	CRC        *string     `json:"crc,omitempty"`
	Base       *string     `json:"base,omitempty"`
	Final      bool        `json:"final,omitempty"`
}

// A lineKind is a JSON string if the kind has a name, and otherwise a number.
type lineKind gs1.Kind

const lastNamedKind = gs1.KindPong

func (k *lineKind) MarshalJSON() ([]byte, error) {
	kind := gs1.Kind(*k)
	if kind > lastNamedKind {
		return json.Marshal(uint8(kind))
	}
	return json.Marshal(kind)
}

func (k *lineKind) UnmarshalJSON(text []byte) error {
	kind := (*gs1.Kind)(k)
	if text[0] == '"' {
		return json.Unmarshal(text, kind)
	}
	return kind.UnmarshalText(text)
}

// framePrinter returns a function that writes a frame to w as a line.
func framePrinter(w io.Writer) func(gs1.Frame) error {
	lines := json.NewEncoder(w)
	lines.SetEscapeHTML(false)
	return func(f gs1.Frame) error {
		return lines.Encode(newFrameLine(f))
	}
}

func newFrameLine(f gs1.Frame) frameLine {
	line := frameLine{
		SID:   json.Number(strconv.FormatUint(f.SID, 10)),
		Seq:   json.Number(strconv.FormatUint(f.Seq, 10)),
		Kind:  new(lineKind(f.Kind)),
		Final: f.Final,
	}
	if utf8.Valid(f.Payload) {
		line.Payload = new(string(f.Payload))
	} else {
		line.PayloadHex = new(hex.EncodeToString(f.Payload))
	}
	if f.HasCRC {
		line.CRC = new(crcText(f))
	}
	if f.HasBase {
		line.Base = new(hex.EncodeToString(f.Base[:]))
	}
	return line
}

func crcText(f gs1.Frame) string {
	return fmt.Sprintf("%08x", f.CRC())
}

// parseFrameLine is the reverse of framePrinter. It refuses a line that it would
// have to guess at, such as one with a misspelled field.
func parseFrameLine(text []byte) (gs1.Frame, error) {
	line, err := unmarshalFrameLine(text)
	if err != nil {
		return gs1.Frame{}, err
	}
	return line.frame()
}

func unmarshalFrameLine(text []byte) (*frameLine, error) {
	if !utf8.Valid(text) {
		return nil, errors.New("it is not UTF-8: save it as UTF-8, and use payload_hex for other bytes")
	}

	line := new(frameLine)
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.DisallowUnknownFields()
	err := dec.Decode(line)
	if typeErr, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		return nil, fmt.Errorf("%s cannot be a JSON %s", cmp.Or(typeErr.Field, "a frame"), typeErr.Value)
	}
	if err != nil {
		return nil, fmt.Errorf("it is not a frame as JSON on one line: %w", err)
	}

	if rest := bytes.TrimSpace(text[dec.InputOffset():]); len(rest) > 0 {
		return nil, errors.New("text follows the JSON object")
	}
	if line.Payload != nil && hadLoneSurrogate(*line.Payload, text) {
		return nil, errors.New("payload has half of a surrogate pair: use payload_hex for bytes that are not text")
	}
	return line, nil
}

// hadLoneSurrogate reports whether the payload that was decoded from text had half of a
// surrogate pair. encoding/json silently turns that into U+FFFD, so the payload then has
// more of those than text spells out.
func hadLoneSurrogate(payload string, text []byte) bool {
	const replacement = "\ufffd"
	decoded := strings.Count(payload, replacement)
	if decoded == 0 {
		return false
	}
	literal := bytes.Count(text, []byte(replacement))
	escaped := bytes.Count(bytes.ToLower(text), []byte(`\ufffd`))
	return decoded > literal+escaped
}

// frame checks the line's fields, and returns the frame that they describe.
func (line *frameLine) frame() (gs1.Frame, error) {
	sid, err := strconv.ParseUint(string(line.SID), 10, 64)
	if err != nil {
		return gs1.Frame{}, errors.New("sid is missing, or not an integer from 0 to 2^64-1")
	}
	seq, err := strconv.ParseUint(string(line.Seq), 10, 64)
	if err != nil {
		return gs1.Frame{}, errors.New("seq is missing, or not an integer from 0 to 2^64-1")
	}
	if line.Kind == nil {
		return gs1.Frame{}, errors.New("kind is missing")
	}
	payload, err := line.payload()
	if err != nil {
		return gs1.Frame{}, err
	}

	f := gs1.Frame{
		SID:     sid,
		Seq:     seq,
		Kind:    gs1.Kind(*line.Kind),
		Payload: payload,
		Final:   line.Final,
		HasCRC:  line.CRC != nil,
		HasBase: line.Base != nil,
	}
	if f.HasCRC {
		given := strings.TrimPrefix(*line.CRC, "crc32:")
		if actual := crcText(f); !strings.EqualFold(given, actual) {
			return gs1.Frame{}, fmt.Errorf("crc is %.20q, and that of the payload is %q", *line.CRC, actual)
		}
	}
	if f.HasBase {
		base, err := hex.DecodeString(strings.TrimPrefix(*line.Base, "sha256:"))
		if err != nil || len(base) != sha256.Size {
			return gs1.Frame{}, errors.New("base is not 64 hex digits")
		}
		f.Base = [sha256.Size]byte(base)
	}
	return f, nil
}

// payload returns the bytes of whichever field has them, or nil if neither does.
func (line *frameLine) payload() ([]byte, error) {
	switch {
	case line.Payload != nil && line.PayloadHex != nil:
		return nil, errors.New("it has both payload and payload_hex")
	case line.Payload != nil:
		return []byte(*line.Payload), nil
	case line.PayloadHex != nil:
		payload, err := hex.DecodeString(*line.PayloadHex)
		if err != nil {
			return nil, fmt.Errorf("payload_hex: %w", err)
		}
		return payload, nil
	}
	return nil, nil
}
