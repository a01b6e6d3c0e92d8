package gs1

import (
	"encoding/binary"

	"github.com/triwire/triwire/internal/framing"
)

// parseUsualText is the fast path of parseText, for a header that is spelled as
// appendTextHeader spells it, and is whole at the start of b. It returns the size
// of the line, or 0 to leave it to parseText, which alone decides what is wrong.
func (h *header) parseUsualText(b []byte) (size int) {
	var length uint64
	// Each step gives nil if it fails, as every later one then does.
	rest := framing.After(b, textMagic+"v=1 sid=")
	h.SID, rest = cutDecimal(rest)
	h.Seq, rest = cutDecimal(framing.After(rest, " seq="))
	h.Kind, rest = cutKind(framing.After(rest, " kind="))
	length, rest = cutDecimal(framing.After(rest, " len="))
	if crc := framing.After(rest, " crc="); len(crc) >= 8 {
		h.crc, h.HasCRC = parseHex32(crc)
		if rest = crc[8:]; !h.HasCRC {
			return 0
		}
	}
	if base := framing.After(rest, " base=sha256:"); len(base) >= 2*len(h.Base) {
		h.HasBase = parseHex(h.Base[:], base[:2*len(h.Base)], "")
		if rest = base[2*len(h.Base):]; !h.HasBase {
			return 0
		}
	}
	if final := framing.After(rest, " final=true"); final != nil {
		h.Final, rest = true, final
	}
	if rest = framing.After(rest, "}\n"); rest == nil || length>>32 != 0 {
		return 0
	}
	h.len, h.named = uint32(length), true
	return len(b) - len(rest)
}

// cutDecimal takes up to 19 digits, which cannot overflow.
func cutDecimal(b []byte) (n uint64, rest []byte) {
	i := 0
	for ; i < len(b) && b[i]-'0' <= 9; i++ {
		n = n*10 + uint64(b[i]-'0')
	}
	if i == 0 || i > 19 {
		return 0, nil
	}
	return n, b[i:]
}

func cutKind(b []byte) (_ Kind, rest []byte) {
	i := 0
	for i < len(b) && b[i]-'a' < 26 {
		i++
	}
	if k, ok := namedKind(b[:i]); ok {
		return k, b[i:]
	}
	return 0, nil
}

// parseHex32 reads eight digits in lower case, all at once and without a branch,
// which the digits of a CRC would mispredict.
func parseHex32(digits []byte) (n uint32, ok bool) {
	const ones = 0x01010101_01010101
	text := binary.BigEndian.Uint64(digits)
	x := (text&(0x0f*ones) + text>>6&ones*9) & (0x0f * ones)
	x = (x | x>>4) & 0x00ff00ff_00ff00ff
	x = (x | x>>8) & 0x0000ffff_0000ffff
	n = uint32(x | x>>16)
	return n, hex32(n) == text
}

// hex32 returns the eight digits of n, the first in the highest byte.
func hex32(n uint32) uint64 {
	const ones = 0x01010101_01010101
	x := uint64(n)
	x = (x | x<<16) & 0x0000ffff_0000ffff
	x = (x | x<<8) & 0x00ff00ff_00ff00ff
	x = (x | x<<4) & (0x0f * ones)
	letters := (x + 6*ones) >> 4 & ones
	return x + '0'*ones + letters*('a'-'0'-10)
}
