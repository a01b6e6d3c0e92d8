package bytesize

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// A Size is a flag for a positive number of bytes, such as 65536 or 64KiB.
type Size int64

var sizeUnits = map[string]int{
	"": 1, "b": 1,
	"k": 1 << 10, "kib": 1 << 10, "kb": 1e3,
	"m": 1 << 20, "mib": 1 << 20, "mb": 1e6,
	"g": 1 << 30, "gib": 1 << 30, "gb": 1e9,
}

func (s *Size) Set(text string) error {
	digits := strings.TrimRight(strings.ToLower(text), "kmgib")
	unit := sizeUnits[strings.ToLower(text)[len(digits):]]
	n, err := strconv.Atoi(strings.TrimSpace(digits))
	if err != nil || unit == 0 || n <= 0 || n > math.MaxInt/8/unit {
		return errors.New("want a positive number of bytes, such as 65536 or 64KiB")
	}
	*s = Size(n * unit)
	return nil
}

func (s *Size) String() string {
	if *s == 0 {
		return "" // not set, so that help shows no default
	}
	return strings.Replace(Format(int64(*s)), ".0 ", "", 1)
}

func (*Size) Type() string { return "bytes" }

func Format(n int64) string {
	if n < 1<<10 {
		return strconv.FormatInt(n, 10) + " B"
	}
	value, unit := float64(n)/(1<<10), 0
	for ; value >= 1<<10; unit++ {
		value /= 1 << 10
	}
	return fmt.Sprintf("%.1f %ciB", value, "KMGTPE"[unit])
}
