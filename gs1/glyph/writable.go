package glyph

import (
	"math"
	"time"
	"unicode/utf8"
)

// maxYear is the last year that fits the four digits of RFC 3339.
const maxYear = 9999

// checkFloat refuses NaN and the infinities, which no form can write.
func checkFloat(x float64) *Error {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return errorf("the float %v cannot be written", x)
	}
	return nil
}

// checkText refuses text that is not UTF-8, which no form can write.
func checkText(s string) *Error {
	if !utf8.ValidString(s) {
		return errorf("the text %s is not UTF-8", excerpt(s))
	}
	return nil
}

// checkTime refuses a time whose year no form can write.
func checkTime(t time.Time) *Error {
	if year := t.UTC().Year(); year < 0 || year > maxYear {
		return errorf("the year %d cannot be written", year)
	}
	return nil
}
