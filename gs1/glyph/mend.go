package glyph

import (
	"strings"
	"unicode/utf8"
)

// mend returns s with U+FFFD for each byte that is not UTF-8, as encoding/json
// writes it. [strings.ToValidUTF8] has one for a whole run of such bytes.
func mend(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	var mended strings.Builder
	mended.Grow(len(s))
	for _, r := range s {
		mended.WriteRune(r)
	}
	return mended.String()
}
