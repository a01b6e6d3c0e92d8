package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"time"
)

// A row is one comparison. Its ratio is above 1 where ours is the better.
type row struct {
	id, work string
	target   float64
	unit     unit
	// setUp returns an error if this machine lacks what the row needs.
	setUp func(*run) (ours, peer trial, _ error)
}

// A trial does one side's work, checks what came of it, and returns its figure.
type trial func() float64

type settings struct {
	trials int
	scale  float64
	only   string
}

// A run is the measuring of one row.
type run struct {
	settings
	ctx      context.Context
	slow     bool // it gets fewer trials, and none to warm up
	cleanups []func()
}

func (r *run) scaled(n int) int { return max(1, int(float64(n)*r.scale)) }

func (r *run) cleanup(f func()) { r.cleanups = append(r.cleanups, f) }

func (r *run) closes(c io.Closer) { r.cleanup(func() { _ = c.Close() }) }

func (row row) measure(s settings) string {
	ctx, cancel := context.WithCancel(context.Background())
	r := &run{settings: s, ctx: ctx}
	defer func() {
		for _, f := range slices.Backward(r.cleanups) {
			f()
		}
		cancel()
	}()
	line := func(ours, peer, ratio, verdict string) string {
		return fmt.Sprintf("%s  %-31s %11s %11s %6s   target %-4v  %s", row.id, row.work, ours, peer, ratio, row.target, verdict)
	}
	ours, peer, err := row.setUp(r)
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", row.id, err)
		return line("-", "-", "-", "skipped")
	}
	switch s.only {
	case "ours":
		return line(row.unit.format(r.medians(ours)[0]), "-", "-", "skipped")
	case "peer":
		return line("-", row.unit.format(r.medians(peer)[0]), "-", "skipped")
	}
	medians := r.medians(ours, peer)
	ratio := medians[0] / medians[1]
	if row.unit.isCost {
		ratio = 1 / ratio
	}
	verdict := "short"
	if ratio >= row.target {
		verdict = "met"
	}
	// Rounding down keeps a row that is short from showing its target.
	return line(row.unit.format(medians[0]), row.unit.format(medians[1]), fmt.Sprintf("%.2f", math.Floor(100*ratio)/100), verdict)
}

// medians has the sides take turns, so that the machine's moods fall on all alike.
func (r *run) medians(sides ...trial) (medians []float64) {
	warmUps, trials := 1, cmp.Or(r.trials, 9)
	if r.slow {
		warmUps, trials = 0, cmp.Or(r.trials, 3)
	}
	figures := make([][]float64, len(sides))
	for range warmUps + trials {
		for i, side := range sides {
			runtime.GC()
			figures[i] = append(figures[i], side())
		}
	}
	for _, f := range figures {
		medians = append(medians, quantile(f[warmUps:], 0.5))
	}
	return medians
}

func quantile(figures []float64, q float64) float64 {
	return slices.Sorted(slices.Values(figures))[int(q*float64(len(figures)))]
}

// each returns the seconds that work takes for each of its n items.
func each(n int, work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds() / float64(n)
}

// repeat returns the seconds that one of n calls takes.
func repeat(n int, work func()) float64 {
	return each(n, func() {
		for range n {
			work()
		}
	})
}

// noise is the same in every run.
func noise(n int) []byte {
	b := make([]byte, n)
	must(rand.NewChaCha8([32]byte{}).Read(b))
	return b
}

type unit struct {
	isCost bool // less is better
	format func(float64) string
}

var (
	rate     = unit{false, func(x float64) string { return fmt.Sprintf("%.0f /s", x) }}
	byteRate = unit{false, func(x float64) string { return fmt.Sprintf("%.0f MB/s", x/1e6) }}
	memory   = unit{true, func(x float64) string { return fmt.Sprintf("%.0f MiB", x/(1<<20)) }}
	seconds  = unit{true, func(x float64) string {
		for _, name := range []string{"s", "ms", "µs"} {
			if x >= 1 {
				return fmt.Sprintf("%.3g %s", x, name)
			}
			x *= 1000
		}
		return fmt.Sprintf("%.3g ns", x)
	}}
)
