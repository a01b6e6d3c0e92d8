package main

import "fmt"

// A unit says what a row's figures are.
type unit struct {
	isCost bool // whether a smaller figure is better
	format func(float64) string
}

var (
	rate     = unit{format: formatRate}
	byteRate = unit{format: formatByteRate}
	memory   = unit{format: formatMemory, isCost: true}
	seconds  = unit{format: formatSeconds, isCost: true}
)

func formatRate(perSecond float64) string {
	return fmt.Sprintf("%.0f /s", perSecond)
}

func formatByteRate(bytesPerSecond float64) string {
	return fmt.Sprintf("%.0f MB/s", bytesPerSecond/1e6)
}

func formatMemory(bytes float64) string {
	return fmt.Sprintf("%.0f MiB", bytes/(1<<20))
}

// formatSeconds shows a time in the largest unit of which it has at least one.
func formatSeconds(x float64) string {
	for _, name := range []string{"s", "ms", "µs"} {
		if x >= 1 {
			return fmt.Sprintf("%.3g %s", x, name)
		}
		x *= 1000
	}
	return fmt.Sprintf("%.3g ns", x)
}
