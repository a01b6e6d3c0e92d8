// Package bytesize parses and prints numbers of bytes, such as 64KiB.
package bytesize

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// The binary units.
const (
	KiB = 1 << 10
	MiB = 1 << 20
	GiB = 1 << 30
)

// maxSize leaves room to multiply a Size by a small number, such as the length of a JSON escape.
const maxSize = math.MaxInt / 8

// units maps each suffix, in lower case, to its number of bytes.
var units = map[string]int{
	"": 1, "b": 1,
	"k": KiB, "kib": KiB, "kb": 1e3,
	"m": MiB, "mib": MiB, "mb": 1e6,
	"g": GiB, "gib": GiB, "gb": 1e9,
}

var errInvalid = errors.New("want a positive number of bytes, such as 65536 or 64KiB")

// A Size is a flag for a positive number of bytes, such as 65536 or 64KiB. Zero means not set.
type Size int64

// Set parses the flag's value.
func (s *Size) Set(text string) error {
	text = strings.ToLower(text)
	digits := strings.TrimRight(text, "kmgib")
	unit, ok := units[text[len(digits):]]
	if !ok {
		return errInvalid
	}

	n, err := strconv.Atoi(strings.TrimSpace(digits))
	if err != nil || n <= 0 || n > maxSize/unit {
		return errInvalid
	}
	*s = Size(n * unit)
	return nil
}

// String returns the size as help shows it. One that is not set is empty, so that help shows no default.
func (s *Size) String() string {
	if *s == 0 {
		return ""
	}
	return strings.Replace(Format(int64(*s)), ".0 ", "", 1)
}

// Type names the flag's value in help.
func (*Size) Type() string { return "bytes" }

// Format returns n in the largest binary unit that it reaches, such as "1.5 MiB".
func Format(n int64) string {
	if n < KiB {
		return strconv.FormatInt(n, 10) + " B"
	}

	const prefixes = "KMGTPE"
	value := float64(n) / KiB
	prefix := 0
	for value >= KiB {
		value /= KiB
		prefix++
	}
	return fmt.Sprintf("%.1f %ciB", value, prefixes[prefix])
}
