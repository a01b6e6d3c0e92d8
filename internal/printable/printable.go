// Package printable makes untrusted text safe to show in a message.
package printable

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// String replaces control characters and invalid UTF-8 with Go escapes, so
// that the text stays on one line and cannot steer a terminal.
func String(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case strconv.IsGraphic(r):
			b.WriteRune(r)
		default:
			quoted := strconv.QuoteRune(r)
			b.WriteString(strings.Trim(quoted, "'"))
		}
		s = s[size:]
	}
	return b.String()
}

// Excerpt quotes the start of b, for an error that shows what was found.
func Excerpt(b []byte) string {
	const limit = 40
	if len(b) > limit {
		return strconv.Quote(string(b[:limit])) + "..."
	}
	return strconv.Quote(string(b))
}
