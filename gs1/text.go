package gs1

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"math/bits"
	"strconv"

	"github.com/triwire/triwire/internal/printable"
)

const textMagic = "@frame{"

// appendTextHeader writes the one spelling that every implementation reads.
func appendTextHeader(b []byte, f *Frame) []byte {
	b = strconv.AppendUint(append(b, textMagic+"v=1 sid="...), f.SID, 10)
	b = strconv.AppendUint(append(b, " seq="...), f.Seq, 10)
	b = appendKind(append(b, " kind="...), f.Kind)
	b = strconv.AppendUint(append(b, " len="...), uint64(len(f.Payload)), 10)
	if f.HasCRC {
		b = binary.BigEndian.AppendUint64(append(b, " crc="...), hex32(f.CRC()))
	}
	if f.HasBase {
		b = hex.AppendEncode(append(b, " base=sha256:"...), f.Base[:])
	}
	if f.Final {
		b = append(b, " final=true"...)
	}
	return append(b, "}\n"...)
}

// A key is one of the header keys that the specification defines.
type key uint8

const (
	keyV key = iota
	keySID
	keySeq
	keyKind
	keyLen
	keyCRC
	keyBase
	keyFinal
	keyFlags
	keyUnknown

	requiredKeys = 1<<keyCRC - 1 // a bit for each key before keyCRC
)

var keys = [...]struct{ name, form string }{
	keyV:     {"v", "a decimal number"},
	keySID:   {"sid", "a decimal number below 2^64"},
	keySeq:   {"seq", "a decimal number below 2^64"},
	keyKind:  {"kind", "a lower-case kind name or a number up to 255"},
	keyLen:   {"len", "a decimal number below 2^32"},
	keyCRC:   {"crc", "8 hex digits"},
	keyBase:  {"base", "64 hex digits"},
	keyFinal: {"final", "true, false, 1 or 0"},
	keyFlags: {"flags", "1 or 2 hex digits"},
}

func lookupKey(name []byte) key {
	for k := range keyUnknown {
		if string(name) == keys[k].name {
			return k
		}
	}
	return keyUnknown
}

// parseText reads a header line that starts with textMagic and has lost its "\n".
func (h *header) parseText(line []byte) *FrameError {
	rest := bytes.TrimSuffix(line[len(textMagic):], []byte("\r"))
	var seen uint
	for {
		for len(rest) > 0 && isSeparator(rest[0]) {
			rest = rest[1:]
		}
		if len(rest) == 0 {
			return invalid(`the header has no closing "}"`)
		}
		if rest[0] == '}' {
			break
		}
		end, equals := scanItem(rest)
		if end < 0 {
			return invalid("the header has an unclosed quote")
		}
		if equals < 0 {
			return invalid(fmt.Sprintf("header item %s is not key=value", printable.Excerpt(rest[:end])))
		}
		if k := lookupKey(rest[:equals]); k != keyUnknown {
			if seen&(1<<k) != 0 {
				return invalid("the header has " + keys[k].name + " twice")
			}
			seen |= 1 << k
			if err := h.set(k, rest[equals+1:end]); err != nil {
				return err
			}
			h.named = seen&(1<<keySID) != 0 && seen&(1<<keySeq) != 0
		}
		rest = rest[end:]
	}
	if len(rest) > 1 {
		return invalid(fmt.Sprintf(`%s follows the header's closing "}"`, printable.Excerpt(rest[1:])))
	}
	if missing := requiredKeys &^ seen; missing != 0 {
		return invalid("the header has no " + keys[bits.TrailingZeros(missing)].name)
	}
	return nil
}

func isSeparator(c byte) bool { return c == ' ' || c == ',' || c == '\t' }

// scanItem finds the end of the item that b starts with, and its first "=".
// Double quotes hide separators and braces; end is -1 if one is left open.
func scanItem(b []byte) (end, equals int) {
	equals = -1
	for ; end < len(b); end++ {
		switch c := b[end]; {
		case c == '=' && equals < 0:
			equals = end
		case c == '}' || isSeparator(c):
			return end, equals
		case c == '"':
			n := bytes.IndexByte(b[end+1:], '"')
			if n < 0 {
				return -1, -1
			}
			end += n + 1
		}
	}
	return end, equals
}

func (h *header) set(k key, value []byte) *FrameError {
	var n uint64
	var ok bool
	switch k {
	case keyV:
		if n, ok = parseDecimal(value, math.MaxUint64); ok && n != version {
			return unsupportedVersion(n)
		}
	case keySID:
		h.SID, ok = parseDecimal(value, math.MaxUint64)
	case keySeq:
		h.Seq, ok = parseDecimal(value, math.MaxUint64)
	case keyKind:
		h.Kind, ok = parseKind(value)
	case keyLen:
		n, ok = parseDecimal(value, math.MaxUint32)
		h.len = uint32(n)
	case keyCRC:
		var sum [4]byte
		ok = parseHex(sum[:], value, "crc32:")
		h.crc, h.HasCRC = binary.BigEndian.Uint32(sum[:]), true
	case keyBase:
		ok, h.HasBase = parseHex(h.Base[:], value, "sha256:"), true
	case keyFinal:
		final := string(value) == "true" || string(value) == "1"
		ok = final || string(value) == "false" || string(value) == "0"
		h.Final = h.Final || final
	case keyFlags:
		// The CRC and base bits are ignored: the keys themselves decide.
		var flags byte
		if flags, ok = parseFlags(value); ok && flags&flagCompressed != 0 {
			return compressed()
		}
		h.Final = h.Final || flags&flagFinal != 0
	}
	if !ok {
		return invalid(fmt.Sprintf("%s is %s, not %s", keys[k].name, printable.Excerpt(value), keys[k].form))
	}
	return nil
}

func parseDecimal(digits []byte, limit uint64) (n uint64, ok bool) {
	for _, c := range digits {
		d := uint64(c - '0')
		if d > 9 || n > math.MaxUint64/10 || n*10 > math.MaxUint64-d {
			return 0, false
		}
		n = n*10 + d
	}
	return n, len(digits) > 0 && n <= limit
}

// parseHex fills dst from digits, which may start with prefix.
func parseHex(dst, digits []byte, prefix string) bool {
	digits = bytes.TrimPrefix(digits, []byte(prefix))
	if len(digits) != 2*len(dst) {
		return false
	}
	_, err := hex.Decode(dst, digits)
	return err == nil
}

func parseFlags(value []byte) (byte, bool) {
	digits := bytes.TrimPrefix(value, []byte("0x"))
	if len(digits) == 1 {
		digits = []byte{'0', digits[0]}
	}
	var flags [1]byte
	ok := parseHex(flags[:], digits, "")
	return flags[0], ok
}

// checkTextMagic refuses b, the first bytes of a frame, as soon as they cannot
// be a header, and names the usual causes.
func checkTextMagic(b []byte) *FrameError {
	n := min(len(b), len(textMagic))
	if string(b[:n]) == textMagic[:n] {
		return nil
	}
	found := printable.Excerpt(b[:n])
	switch {
	case b[0] == 0xEF:
		found = "a UTF-8 byte-order mark"
	case b[0] == 0xFF || b[0] == 0xFE:
		found = "a UTF-16 byte-order mark"
	case b[0] == 0 || n > 1 && b[1] == 0:
		found = "a NUL byte, as in UTF-16 text"
	case b[0] == '\n' || b[0] == '\r':
		found = "a blank line"
	case bytes.HasPrefix(b, []byte(binaryMagic)):
		found = "a GS1-B frame"
	}
	return invalid(fmt.Sprintf("expected %q, found %s", textMagic, found))
}

// checkLoneCR refuses a header that no newline will end.
func checkLoneCR(line []byte) *FrameError {
	header, rest, _ := bytes.Cut(line, []byte("}\r"))
	if len(rest) == 0 || rest[0] == '\n' || bytes.ContainsAny(header, "\"\n") {
		return nil
	}
	return invalid("the header ends in CR alone: were the line ends converted?")
}

// checkTextEnd judges the byte after a payload, which is what shows that len
// was right. A header that ended in CRLF points to converted line ends. Those
// make a payload longer than its len, which may then end just where a line does.
func checkTextEnd(payload []byte, next byte, crlf bool) *FrameError {
	length, ends := len(payload), next == '\n' || next == '@'
	switch {
	case ends && crlf && bytes.IndexByte(payload, '\r') >= 0:
		return invalid("the header and the payload both have a CR: were the line ends converted to CRLF?")
	case ends:
		return nil
	case crlf || next == '\r':
		return invalid(fmt.Sprintf("no newline follows the %d bytes of payload: were the line ends converted to CRLF?", length))
	default:
		return invalid(fmt.Sprintf("%q follows the %d bytes of payload, not a newline: len is wrong", []byte{next}, length))
	}
}
