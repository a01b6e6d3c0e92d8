package glyph

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// nullSign is null in the wire form. Some readers take "_" for a string.
const nullSign = "∅"

// wordPunctuation and refPunctuation are what the parser accepts without
// quotes in a word and in a ref, beside letters, digits and underscores.
const (
	wordPunctuation = "-./"
	refPunctuation  = "-./:"
)

// lowerCaseBit is the one bit in which an ASCII letter's two cases differ.
const lowerCaseBit = 0x20

// escapes holds the spelling of each byte that cannot stand in quotes as it is.
var escapes = makeEscapes()

func makeEscapes() [256]string {
	var table [256]string
	for control := range ' ' {
		table[control] = fmt.Sprintf(`\u%04X`, control)
	}
	table['"'] = `\"`
	table['\\'] = `\\`
	table['\n'] = `\n`
	table['\r'] = `\r`
	table['\t'] = `\t`
	return table
}

func isDigit(c byte) bool {
	return '0' <= c && c <= '9'
}

func isLetter(c byte) bool {
	lower := c | lowerCaseBit
	return 'a' <= lower && lower <= 'z'
}

func isSpace(c byte) bool {
	return c == ' ' || c == '\n' || c == '\t' || c == '\r'
}

// identBytes says which bytes are letters, digits or the underscore.
var identBytes = makeIdentBytes()

func makeIdentBytes() [256]bool {
	var table [256]bool
	for c := range byte(utf8.RuneSelf) {
		table[c] = isLetter(c) || isDigit(c) || c == '_'
	}
	return table
}

func isIdentByte(c byte) bool {
	return identBytes[c]
}

// isIdent reports whether s matches [A-Za-z_][A-Za-z0-9_]*.
func isIdent(s string) bool {
	for i := range len(s) {
		if !isIdentByte(s[i]) {
			return false
		}
	}
	return s != "" && !isDigit(s[0])
}

// isBare reports whether the canonical form writes the string s without quotes.
func isBare(s string) bool {
	switch s {
	case "_", "t", "f", "true", "false", "null", "none", "nil", "NaN", "Inf", "struct", "sum", "list", "map":
		return false // These words are reserved.
	}
	return isIdent(s)
}

// isBareRef reports whether the canonical form writes the ref s without quotes.
func isBareRef(s string) bool {
	for i := range len(s) {
		c := s[i]
		if !isIdentByte(c) && c != '.' && c != ':' && c != '-' {
			return false
		}
	}
	return s != "" && strings.Count(s, ":") <= 1
}

// isWord reports whether the parser reads all of s as one word.
func isWord(s string) bool {
	return s != "" && wordLen(s) == len(s)
}

// wordLen returns the length of the word that s starts with. Words are wider
// than what is written bare, because GLYPH 1.0 wrote more without quotes.
func wordLen(s string) int {
	if s != "" && isLetter(s[0]) {
		return nameLen(s, wordPunctuation)
	}
	first, _ := utf8.DecodeRuneInString(s)
	if first != '_' && !unicode.IsLetter(first) {
		return 0
	}
	return nameLen(s, wordPunctuation)
}

// nameLen returns the length of the run of letters, digits, underscores and
// the given punctuation that s starts with.
func nameLen(s, punctuation string) int {
	// Most names are ASCII, and need no decoding.
	plain := 0
	for plain < len(s) && isIdentByte(s[plain]) {
		plain++
	}

	for i, r := range s[plain:] {
		if r >= utf8.RuneSelf {
			if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
				return plain + i
			}
			continue
		}
		c := byte(r)
		if !isIdentByte(c) && strings.IndexByte(punctuation, c) < 0 {
			return plain + i
		}
	}
	return len(s)
}
