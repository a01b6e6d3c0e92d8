package gs1cmd

import (
	"bytes"
	"cmp"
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

// A frameLine is a frame as one line of JSON.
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

// A lineKind is a string if the kind has a name, and otherwise a number.
type lineKind gs1.Kind

func (k *lineKind) MarshalJSON() ([]byte, error) {
	if gs1.Kind(*k) > gs1.KindPong {
		return json.Marshal(uint8(*k))
	}
	return json.Marshal(gs1.Kind(*k))
}

func (k *lineKind) UnmarshalJSON(text []byte) error {
	if text[0] == '"' {
		return json.Unmarshal(text, (*gs1.Kind)(k))
	}
	return (*gs1.Kind)(k).UnmarshalText(text)
}

func framePrinter(w io.Writer) func(gs1.Frame) error {
	lines := json.NewEncoder(w)
	lines.SetEscapeHTML(false)
	return func(f gs1.Frame) error { return lines.Encode(newFrameLine(f)) }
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
		line.CRC = new(fmt.Sprintf("%08x", f.CRC()))
	}
	if f.HasBase {
		line.Base = new(hex.EncodeToString(f.Base[:]))
	}
	return line
}

func parseFrameLine(text []byte) (gs1.Frame, error) {
	if !utf8.Valid(text) {
		return gs1.Frame{}, errors.New("it is not UTF-8: save it as UTF-8, and use payload_hex for other bytes")
	}
	var line frameLine
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.DisallowUnknownFields()
	if err := dec.Decode(&line); err != nil {
		if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
			return gs1.Frame{}, fmt.Errorf("%s cannot be a JSON %s", cmp.Or(wrong.Field, "a frame"), wrong.Value)
		}
		return gs1.Frame{}, fmt.Errorf("it is not a frame as JSON on one line: %w", err)
	}
	if len(bytes.TrimSpace(text[dec.InputOffset():])) > 0 {
		return gs1.Frame{}, errors.New("text follows the JSON object")
	}
	// encoding/json turns half of a surrogate pair into U+FFFD without a word.
	if line.Payload != nil && strings.Contains(*line.Payload, "\ufffd") {
		spelled := bytes.Count(text, []byte("\ufffd")) + bytes.Count(bytes.ToLower(text), []byte(`\ufffd`))
		if strings.Count(*line.Payload, "\ufffd") > spelled {
			return gs1.Frame{}, errors.New("payload has half of a surrogate pair: use payload_hex for bytes that are not text")
		}
	}
	return line.frame()
}

func (line frameLine) frame() (f gs1.Frame, err error) {
	if f.SID, err = strconv.ParseUint(string(line.SID), 10, 64); err != nil {
		return f, errors.New("sid is missing, or not an integer from 0 to 2^64-1")
	}
	if f.Seq, err = strconv.ParseUint(string(line.Seq), 10, 64); err != nil {
		return f, errors.New("seq is missing, or not an integer from 0 to 2^64-1")
	}
	if line.Kind == nil {
		return f, errors.New("kind is missing")
	}
	f.Kind, f.Final, f.HasCRC, f.HasBase = gs1.Kind(*line.Kind), line.Final, line.CRC != nil, line.Base != nil

	switch {
	case line.Payload != nil && line.PayloadHex != nil:
		return f, errors.New("it has both payload and payload_hex")
	case line.Payload != nil:
		f.Payload = []byte(*line.Payload)
	case line.PayloadHex != nil:
		if f.Payload, err = hex.DecodeString(*line.PayloadHex); err != nil {
			return f, fmt.Errorf("payload_hex: %w", err)
		}
	}
	if f.HasCRC {
		if sum := fmt.Sprintf("%08x", f.CRC()); !strings.EqualFold(strings.TrimPrefix(*line.CRC, "crc32:"), sum) {
			return f, fmt.Errorf("crc is %.20q, and that of the payload is %q", *line.CRC, sum)
		}
	}
	if f.HasBase {
		base, err := hex.DecodeString(strings.TrimPrefix(*line.Base, "sha256:"))
		if err != nil || len(base) != len(f.Base) {
			return f, errors.New("base is not 64 hex digits")
		}
		f.Base = [32]byte(base)
	}
	return f, nil
}
