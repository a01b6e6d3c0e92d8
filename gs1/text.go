package gs1

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"math"
	"math/bits"
	"strconv"

	"github.com/triwire/triwire/internal/printable"
)

// textMagic starts every GS1-T header.
const textMagic = "@frame{"

// appendTextHeader appends the header of f in the one spelling that every implementation reads.
func appendTextHeader(b []byte, f *Frame) []byte {
	b = append(b, textMagic+"v=1 sid="...)
	b = strconv.AppendUint(b, f.SID, 10)
	b = append(b, " seq="...)
	b = strconv.AppendUint(b, f.Seq, 10)
	b = append(b, " kind="...)
	b = appendKind(b, f.Kind)
	b = append(b, " len="...)
	b = strconv.AppendUint(b, uint64(len(f.Payload)), 10)

	if f.HasCRC {
		b = append(b, " crc="...)
		b = binary.BigEndian.AppendUint64(b, hex32(f.CRC()))
	}
	if f.HasBase {
		b = append(b, " base=sha256:"...)
		b = hex.AppendEncode(b, f.Base[:])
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
)

// A keySet has one bit for each key.
type keySet uint

const (
	// identifyingKeys say which frame a header belongs to.
	identifyingKeys keySet = 1<<keySID | 1<<keySeq
	// requiredKeys are in every header.
	requiredKeys keySet = 1<<keyV | identifyingKeys | 1<<keyKind | 1<<keyLen
)

// keys has the name of each key, and the form of its value as an error describes it.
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
	var seen keySet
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
		item := rest[:end]
		rest = rest[end:]
		if equals < 0 {
			return invalid(fmt.Sprintf("header item %s is not key=value", printable.Excerpt(item)))
		}

		k := lookupKey(item[:equals])
		if k == keyUnknown {
			continue // a later version may define it
		}
		if seen&(1<<k) != 0 {
			return invalid("the header has " + keys[k].name + " twice")
		}
		seen |= 1 << k
		if fault := h.set(k, item[equals+1:]); fault != nil {
			return fault
		}
		h.identified = seen&identifyingKeys == identifyingKeys
	}

	if len(rest) > 1 {
		return invalid(fmt.Sprintf(`%s follows the header's closing "}"`, printable.Excerpt(rest[1:])))
	}
	if missing := requiredKeys &^ seen; missing != 0 {
		first := bits.TrailingZeros(uint(missing))
		return invalid("the header has no " + keys[first].name)
	}
	return nil
}

func isSeparator(c byte) bool {
	return c == ' ' || c == ',' || c == '\t'
}

// scanItem finds the end of the item that b starts with, and its first "=", or -1.
// Double quotes hide separators and braces. If a quote is left open, end is -1.
func scanItem(b []byte) (end, equals int) {
	equals = -1
	for ; end < len(b); end++ {
		switch c := b[end]; {
		case c == '=' && equals < 0:
			equals = end
		case c == '}' || isSeparator(c):
			return end, equals
		case c == '"':
			quoted := bytes.IndexByte(b[end+1:], '"')
			if quoted < 0 {
				return -1, -1
			}
			end += quoted + 1
		}
	}
	return end, equals
}

// set parses the value of one key into h.
func (h *header) set(k key, value []byte) *FrameError {
	var ok bool
	switch k {
	case keyV:
		var v uint64
		v, ok = parseDecimal(value, math.MaxUint64)
		if ok && v != version {
			return unsupportedVersion(v)
		}
	case keySID:
		h.SID, ok = parseDecimal(value, math.MaxUint64)
	case keySeq:
		h.Seq, ok = parseDecimal(value, math.MaxUint64)
	case keyKind:
		h.Kind, ok = parseKind(value)
	case keyLen:
		var length uint64
		length, ok = parseDecimal(value, math.MaxUint32)
		h.len = uint32(length)
	case keyCRC:
		var sum [crc32.Size]byte
		ok = parseHex(sum[:], value, "crc32:")
		h.crc = binary.BigEndian.Uint32(sum[:])
		h.HasCRC = true
	case keyBase:
		ok = parseHex(h.Base[:], value, "sha256:")
		h.HasBase = true
	case keyFinal:
		var final bool
		final, ok = parseBool(value)
		if final {
			h.Final = true
		}
	case keyFlags:
		// The CRC and base bits are ignored: the keys themselves decide.
		var flags byte
		flags, ok = parseFlags(value)
		if ok && flags&flagCompressed != 0 {
			return unsupportedCompression()
		}
		if flags&flagFinal != 0 {
			h.Final = true
		}
	}

	if !ok {
		return invalid(fmt.Sprintf("%s is %s, not %s", keys[k].name, printable.Excerpt(value), keys[k].form))
	}
	return nil
}

func parseBool(text []byte) (value, ok bool) {
	switch string(text) {
	case "true", "1":
		return true, true
	case "false", "0":
		return false, true
	}
	return false, false
}

// parseDecimal reads a number without a sign that is at most limit.
func parseDecimal(digits []byte, limit uint64) (n uint64, ok bool) {
	for _, c := range digits {
		digit := uint64(c - '0')
		if digit > 9 {
			return 0, false
		}
		if n > math.MaxUint64/10 || n*10 > math.MaxUint64-digit {
			return 0, false // n would overflow
		}
		n = n*10 + digit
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

// parseFlags reads one or two hex digits, which may start with "0x".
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
	hasNUL := b[0] == 0 || (n > 1 && b[1] == 0)
	switch {
	case b[0] == 0xEF:
		found = "a UTF-8 byte-order mark"
	case b[0] == 0xFF || b[0] == 0xFE:
		found = "a UTF-16 byte-order mark"
	case hasNUL:
		found = "a NUL byte, as in UTF-16 text"
	case b[0] == '\n' || b[0] == '\r':
		found = "a blank line"
	case bytes.HasPrefix(b, []byte(binaryMagic)):
		found = "a GS1-B frame"
	}
	return invalid(fmt.Sprintf("expected %q, found %s", textMagic, found))
}

// checkLoneCR refuses a header that ends in CR alone, since its newline would be waited for in vain.
func checkLoneCR(b []byte) *FrameError {
	before, after, _ := bytes.Cut(b, []byte("}\r"))
	if len(after) == 0 || after[0] == '\n' {
		return nil
	}
	if bytes.ContainsAny(before, "\"\n") {
		return nil // the brace may be in a quoted value, or in the payload
	}
	return invalid("the header ends in CR alone: were the line ends converted?")
}

// checkTextEnd checks next, the byte after a payload, which shows whether len was right.
//
// A header that ends in CRLF points to converted line ends. Those make a payload
// longer than its len, which may then happen to end where one of its lines does.
func checkTextEnd(payload []byte, next byte, headerHasCRLF bool) *FrameError {
	endsFrame := next == '\n' || next == '@'
	if endsFrame {
		if headerHasCRLF && bytes.IndexByte(payload, '\r') >= 0 {
			return invalid("the header and the payload both have a CR: were the line ends converted to CRLF?")
		}
		return nil
	}

	if headerHasCRLF || next == '\r' {
		return invalid(fmt.Sprintf("no newline follows the %d bytes of payload: were the line ends converted to CRLF?", len(payload)))
	}
	return invalid(fmt.Sprintf("%q follows the %d bytes of payload, not a newline: len is wrong", []byte{next}, len(payload)))
}
