package glyph

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// nullSign is null in the wire form. Some readers take "_" for a string.
const nullSign = "∅"

// escapes holds the spelling of each byte that cannot stand in quotes as it is.
var escapes = func() (table [256]string) {
	for c := range ' ' {
		table[c] = fmt.Sprintf(`\u%04X`, c)
	}
	table['"'], table['\\'], table['\n'], table['\r'], table['\t'] = `\"`, `\\`, `\n`, `\r`, `\t`
	return table
}()

func isDigit(c byte) bool { return c-'0' < 10 }

func isSpace(c byte) bool { return c == ' ' || c == '\n' || c == '\t' || c == '\r' }

func isIdentByte(c byte) bool { return (c|0x20)-'a' < 26 || isDigit(c) || c == '_' }

// isIdent reports whether s matches [A-Za-z_][A-Za-z0-9_]*.
func isIdent(s string) bool {
	for i := range len(s) {
		if !isIdentByte(s[i]) {
			return false
		}
	}
	return s != "" && !isDigit(s[0])
}

// isBare reports whether the canonical form writes s without quotes.
func isBare(s string) bool {
	switch s {
	case "_", "t", "f", "true", "false", "null", "none", "nil", "NaN", "Inf", "struct", "sum", "list", "map":
		return false
	}
	return isIdent(s)
}

func isBareRef(s string) bool {
	for i := range len(s) {
		if c := s[i]; !isIdentByte(c) && c != '.' && c != ':' && c != '-' {
			return false
		}
	}
	return s != "" && strings.Count(s, ":") <= 1
}

// wordLen returns the length of the word that s starts with. Words are wider
// than what is written bare, because GLYPH 1.0 wrote more without quotes.
func wordLen(s string) int {
	if first, _ := utf8.DecodeRuneInString(s); first != '_' && !unicode.IsLetter(first) {
		return 0
	}
	return nameLen(s, "-./")
}

// nameLen returns how much of s is letters, digits, underscores and the given punctuation.
func nameLen(s, punctuation string) int {
	for i, r := range s {
		if r < utf8.RuneSelf {
			if !isIdentByte(byte(r)) && strings.IndexByte(punctuation, byte(r)) < 0 {
				return i
			}
		} else if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return i
		}
	}
	return len(s)
}
