package zipread

import (
	"hash/crc32"
	"strings"
	"unicode/utf8"
)

// These are the systems that store a name as the bytes that their file system had.
const (
	creatorUnix  = 3
	creatorMacOS = 19
)

// cp437 has the characters of the bytes from 0x80 up, in the format's original encoding.
var cp437 = []rune("ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒ" +
	"áíóúñÑªº¿⌐¬½¼¡«»░▒▓│┤╡╢╖╕╣║╗╝╜╛┐" +
	"└┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀" +
	"αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■\u00a0")

// decodeName returns a name in UTF-8, or as it is if nothing says what its encoding is.
func decodeName(name []byte, creatorVersion uint16, unicodePath []byte) string {
	// This field has a version, the checksum of the name that it stands for, and then the text.
	const textStart = 5
	isCurrent := len(unicodePath) > textStart && le.Uint32(unicodePath[1:]) == crc32.ChecksumIEEE(name)
	if isCurrent {
		return string(unicodePath[textStart:])
	}

	// Many writers use UTF-8 without setting the flag for it.
	creator := creatorVersion >> 8
	if utf8.Valid(name) || creator == creatorUnix || creator == creatorMacOS {
		return string(name)
	}

	var text strings.Builder
	for _, c := range name {
		if c < utf8.RuneSelf {
			text.WriteByte(c)
		} else {
			text.WriteRune(cp437[c-utf8.RuneSelf])
		}
	}
	return text.String()
}
