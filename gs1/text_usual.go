package gs1

import (
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"
	"math"

	"github.com/triwire/triwire/internal/framing"
)

const (
	crcDigits  = 2 * crc32.Size
	baseDigits = 2 * sha256.Size

	// maxSafeDigits is the most decimal digits that cannot overflow a uint64.
	maxSafeDigits = 19
)

// parseUsualText is the fast path of parseText, for a header that is spelled as
// appendTextHeader spells it, and is whole at the start of b. It returns the size
// of the line, or 0 to leave it to parseText, which alone decides what is wrong.
func (h *header) parseUsualText(b []byte) (size int) {
	// A step that fails leaves rest nil, and every later step then fails too.
	rest := framing.After(b, textMagic+"v=1 sid=")
	h.SID, rest = cutDecimal(rest)
	rest = framing.After(rest, " seq=")
	h.Seq, rest = cutDecimal(rest)
	rest = framing.After(rest, " kind=")
	h.Kind, rest = cutKind(rest)
	rest = framing.After(rest, " len=")
	length, rest := cutDecimal(rest)

	if crc := framing.After(rest, " crc="); len(crc) >= crcDigits {
		h.crc, h.HasCRC = parseHex32(crc)
		if !h.HasCRC {
			return 0
		}
		rest = crc[crcDigits:]
	}
	if base := framing.After(rest, " base=sha256:"); len(base) >= baseDigits {
		h.HasBase = parseHex(h.Base[:], base[:baseDigits], "")
		if !h.HasBase {
			return 0
		}
		rest = base[baseDigits:]
	}
	if afterFinal := framing.After(rest, " final=true"); afterFinal != nil {
		h.Final = true
		rest = afterFinal
	}

	rest = framing.After(rest, "}\n")
	if rest == nil || length > math.MaxUint32 {
		return 0
	}
	h.len = uint32(length)
	h.identified = true
	return len(b) - len(rest)
}

// cutDecimal returns the number that b starts with, and what follows it. If there
// is none, or one that might overflow, rest is nil.
func cutDecimal(b []byte) (n uint64, rest []byte) {
	i := 0
	for ; i < len(b) && b[i]-'0' <= 9; i++ {
		n = n*10 + uint64(b[i]-'0')
	}
	if i == 0 || i > maxSafeDigits {
		return 0, nil
	}
	return n, b[i:]
}

// cutKind returns the kind whose name b starts with, and what follows it. If there is none, rest is nil.
func cutKind(b []byte) (kind Kind, rest []byte) {
	i := 0
	for i < len(b) && b[i]-'a' <= 'z'-'a' {
		i++
	}
	if k, ok := namedKind(b[:i]); ok {
		return k, b[i:]
	}
	return 0, nil
}

// The two functions below work on eight digits at once, as the bytes of a uint64.
// They have no branch, which the digits of a CRC would mispredict.
const (
	eachByte   = 0x01010101_01010101 // times a byte, gives eight of that byte
	lowNibbles = 0x0f0f0f0f_0f0f0f0f // the low half of every 8 bits
	lowBytes   = 0x00ff00ff_00ff00ff // the low half of every 16 bits
	lowWords   = 0x0000ffff_0000ffff // the low half of every 32 bits
)

// parseHex32 reads eight hex digits in lower case.
func parseHex32(digits []byte) (n uint32, ok bool) {
	text := binary.BigEndian.Uint64(digits)

	// A letter has bit 6 set, and is worth 9 more than its low nibble.
	letters := (text >> 6) & eachByte
	x := (text&lowNibbles + letters*9) & lowNibbles

	// Pack the eight nibbles together.
	x = (x | x>>4) & lowBytes
	x = (x | x>>8) & lowWords
	n = uint32(x | x>>16)

	// Anything but hex digits gives a number that is spelled otherwise.
	return n, hex32(n) == text
}

// hex32 returns the eight hex digits of n, the first in the highest byte.
func hex32(n uint32) uint64 {
	// Give each nibble a byte of its own.
	x := uint64(n)
	x = (x | x<<16) & lowWords
	x = (x | x<<8) & lowBytes
	x = (x | x<<4) & lowNibbles

	// Adding 6 to a nibble of 10 or more carries into bit 4.
	letters := ((x + 6*eachByte) >> 4) & eachByte
	return x + '0'*eachByte + letters*('a'-'0'-10)
}
