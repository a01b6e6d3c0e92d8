package jsonwire

import (
	"fmt"
	"math"
)

// maxSafeDigits is the most decimal digits that always fit in a uint64.
const maxSafeDigits = 19

func isDigit(c byte) bool { return c-'0' <= 9 }

// ReadUint reads an integer that has no sign, fraction or exponent.
func (s *Scanner) ReadUint() uint64 { return s.readUintUpTo(math.MaxUint64) }

func (s *Scanner) readUintUpTo(limit uint64) uint64 {
	s.skipSpace()
	text := s.Rest()

	var n uint64
	digits := 0
	overflowed := false
	for ; digits < len(text) && isDigit(text[digits]); digits++ {
		digit := uint64(text[digits] - '0')
		if n > math.MaxUint64/10 || n*10 > math.MaxUint64-digit {
			overflowed = true
			break
		}
		n = n*10 + digit
	}

	leadingZero := digits > 1 && text[0] == '0'
	fractional := digits < len(text) && startsFractionOrExponent(text[digits])
	if digits == 0 || leadingZero || fractional || overflowed || n > limit {
		s.unexpected(fmt.Sprintf("an integer from 0 to %d", limit))
		return 0
	}
	s.Pos += digits
	return n
}

func startsFractionOrExponent(c byte) bool { return c == '.' || c == 'e' || c == 'E' }

// ParseShortUint is for fast paths. It returns the integer that text starts with, and
// its length. That is 0 unless the integer has up to 19 digits and no leading zero.
func ParseShortUint(text []byte) (n uint64, length int) {
	for ; length < len(text) && isDigit(text[length]); length++ {
		n = n*10 + uint64(text[length]-'0')
	}
	if length > maxSafeDigits || (length > 1 && text[0] == '0') {
		return 0, 0
	}
	return n, length
}
