// Package stackmark lets a goroutine ask whether it is inside a certain call.
//
// Go gives a goroutine no identity that is cheap to read, so a lock cannot note who
// holds it. A Mark is a number that is spelled on the call stack instead, by the
// function that is called for each bit. Making the call costs a few nanoseconds and no allocation.
// Only the goroutine that asks pays for a walk of its stack, and the answer is exact.
package stackmark

import (
	"runtime"
	"slices"
	"sync/atomic"
)

// A Mark stands for one kind of call. Make one with [New].
type Mark uint64

var lastMark atomic.Uint64

// New returns a Mark that differs from all others.
func New() Mark { return Mark(lastMark.Add(1)) }

// Call calls f with m on the stack.
func (m Mark) Call(f func()) { spell(m, f) }

// spell adds the frames for the bits of rest, from the lowest. Its calls are direct, so
// that f stays off the heap.
//
//go:noinline
func spell(rest Mark, f func()) {
	switch {
	case rest == 0:
		end(f)
	case rest&1 == 0:
		zero(rest>>1, f)
	default:
		one(rest>>1, f)
	}
}

//go:noinline
func zero(rest Mark, f func()) { spell(rest, f) }

//go:noinline
func one(rest Mark, f func()) { spell(rest, f) }

//go:noinline
func end(f func()) { f() }

// Each of end, one and zero makes one call, and so leaves one address on a stack.
var endPC, onePC, zeroPC = learnPCs()

func learnPCs() (endPC, onePC, zeroPC uintptr) {
	const skip = 2 // These are runtime.Callers and its caller.
	var pcs [5]uintptr
	Mark(0b10).Call(func() { runtime.Callers(skip, pcs[:]) })
	return pcs[0], pcs[2], pcs[4] // A frame of spell lies between each two.
}

// usualDepth is how many frames are read without an allocation.
const usualDepth = 64

// Active reports whether the calling goroutine is inside a Call of m.
func (m Mark) Active() bool {
	var marks [4]Mark
	return slices.Contains(AppendActive(marks[:0]), m)
}

// AppendActive appends the marks that the calling goroutine is inside, from the innermost.
func AppendActive(marks []Mark) []Mark {
	const skip = 2 // These are runtime.Callers and this function.
	pcs := make([]uintptr, usualDepth)
	depth := runtime.Callers(skip, pcs)
	for depth == len(pcs) {
		pcs = make([]uintptr, 4*len(pcs))
		depth = runtime.Callers(skip, pcs)
	}

	for _, pc := range pcs[:depth] {
		switch pc {
		case endPC:
			marks = append(marks, 0)
		case zeroPC:
			marks[len(marks)-1] <<= 1
		case onePC:
			marks[len(marks)-1] = marks[len(marks)-1]<<1 | 1
		}
	}
	return marks
}
