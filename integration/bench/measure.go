package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"time"
)

// A row is one comparison. Its ratio is above 1 where our side is the better.
type row struct {
	id     string
	work   string
	target float64 // the least ratio that counts as met
	unit   unit
	setUp  setUpFunc
}

// A setUpFunc prepares the two sides of a row. It returns an error if this
// machine lacks what the row needs.
type setUpFunc func(*run) (ours, peer trial, err error)

// A trial does one side's work, checks what came of it, and returns its figure.
type trial func() float64

// These are how often each side runs, unless the flag -trials says otherwise.
const (
	defaultTrials     = 9
	defaultSlowTrials = 3
)

// noFigure fills a column that was not measured.
const noFigure = "-"

// measure runs the row, and returns its line of output.
func (row row) measure(s settings) string {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	r := &run{settings: s, ctx: ctx}
	defer r.finish()

	ours, peer, err := row.setUp(r)
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", row.id, err)
		return row.line(noFigure, noFigure, noFigure, "skipped")
	}

	format := row.unit.format
	switch s.only {
	case "ours":
		median := r.medians(ours)[0]
		return row.line(format(median), noFigure, noFigure, "skipped")
	case "peer":
		median := r.medians(peer)[0]
		return row.line(noFigure, format(median), noFigure, "skipped")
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
	shownRatio := fmt.Sprintf("%.2f", math.Floor(100*ratio)/100)
	return row.line(format(medians[0]), format(medians[1]), shownRatio, verdict)
}

func (row row) line(ours, peer, ratio, verdict string) string {
	return fmt.Sprintf("%s  %-31s %11s %11s %6s   target %-4v  %s",
		row.id, row.work, ours, peer, ratio, row.target, verdict)
}

// medians returns the median figure of each side. The sides take turns, so that
// a change in the machine's load affects them alike.
func (r *run) medians(sides ...trial) []float64 {
	warmUps := 1
	trials := cmp.Or(r.trials, defaultTrials)
	if r.slow {
		warmUps = 0
		trials = cmp.Or(r.trials, defaultSlowTrials)
	}

	figures := make([][]float64, len(sides))
	for range warmUps + trials {
		for i, side := range sides {
			runtime.GC()
			figure := side()
			figures[i] = append(figures[i], figure)
		}
	}

	medians := make([]float64, len(sides))
	for i := range sides {
		medians[i] = quantile(figures[i][warmUps:], 0.5)
	}
	return medians
}

// quantile returns the figure that has a share q of the figures below it.
func quantile(figures []float64, q float64) float64 {
	sorted := slices.Sorted(slices.Values(figures))
	return sorted[int(q*float64(len(sorted)))]
}

// secondsPerItem calls work once, and returns the time that it took for each of its n items.
func secondsPerItem(n int, work func()) float64 {
	start := time.Now()
	work()
	return time.Since(start).Seconds() / float64(n)
}

// secondsPerCall calls work n times, and returns the mean time of a call.
func secondsPerCall(n int, work func()) float64 {
	return secondsPerItem(n, func() {
		for range n {
			work()
		}
	})
}
