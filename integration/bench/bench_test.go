package main

import (
	"os"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) {
	runChild()
	os.Exit(m.Run())
}

// Each side checks its own output. At this scale the figures mean nothing, and any verdict will do.
func TestEachRowDoesItsWork(t *testing.T) {
	for _, row := range rows {
		t.Run(row.id, func(t *testing.T) {
			line := row.measure(settings{trials: 1, scale: 0.004})
			if row.id == "P4" && os.Geteuid() != 0 {
				t.Skip(line)
			}
			require.Regexp(t, `^`+row.id+`  .+ [\d.]+ \S+ +[\d.]+ \S+ +\d+\.\d\d   target [\d.]+ +(met|short)$`, line)
		})
	}
}

func TestTheRatioIsOfMediansAndHigherIsBetter(t *testing.T) {
	figures := func(xs ...float64) trial {
		return func() (x float64) {
			x, xs = xs[0], xs[1:]
			return x
		}
	}
	setUp := func(*run) (ours, peer trial, _ error) { return figures(99, 1, 9, 2), figures(99, 3, 3, 1), nil }
	require.Regexp(t, ` 2 s +3 s +1.50   target 1.5 +met$`, row{"X1", "work", 1.5, seconds, setUp}.measure(settings{trials: 3}))
	require.Regexp(t, ` 2 /s +3 /s +0.66   target 0.67 +short$`, row{"X1", "work", 0.67, rate, setUp}.measure(settings{trials: 3}))
}
