package glyph

import (
	"hash/maphash"
	"strings"
)

// A hunk says that the old items from oldStart to oldEnd give way to the new
// ones from newStart to newEnd. Between two hunks, the lists are equal.
type hunk struct {
	oldStart, oldEnd int
	newStart, newEnd int
}

func (h hunk) oldLen() int { return h.oldEnd - h.oldStart }

func (h hunk) newLen() int { return h.newEnd - h.newStart }

// trimmed returns h without the equal items at its two ends.
func (h hunk) trimmed(equal func(oldIndex, newIndex int) bool) hunk {
	for h.oldLen() > 0 && h.newLen() > 0 && equal(h.oldStart, h.newStart) {
		h.oldStart++
		h.newStart++
	}
	for h.oldLen() > 0 && h.newLen() > 0 && equal(h.oldEnd-1, h.newEnd-1) {
		h.oldEnd--
		h.newEnd--
	}
	return h
}

// An aligner finds where two lists differ, in time that is linear in their size.
// After a difference, it goes on from the nearest run of items that both have.
// It looks for long runs first, since a list of few distinct items has short ones everywhere.
type aligner struct {
	oldItems, newItems   []Value
	oldHashes, newHashes []uint64
	hunks                []hunk
}

// The lengths of run that an aligner looks for are longestRun, and then each runDivisor times less, down to 1.
const (
	longestRun = 16
	runDivisor = 4
)

// align returns the hunks that turn one list into another, in order. Each
// either inserts, or deletes, or pairs as many old items as new ones.
func align(oldItems, newItems []Value) []hunk {
	a := aligner{oldItems: oldItems, newItems: newItems}
	middle := hunk{oldEnd: len(oldItems), newEnd: len(newItems)}.trimmed(a.equal)

	// One item against another, or none, is the common case, and needs no hashes.
	if min(middle.oldLen(), middle.newLen()) == 0 || max(middle.oldLen(), middle.newLen()) == 1 {
		a.pairUp(middle)
		return a.hunks
	}
	a.oldHashes = hashItems(oldItems, middle.oldStart, middle.oldEnd)
	a.newHashes = hashItems(newItems, middle.newStart, middle.newEnd)
	a.split(middle, longestRun)
	return a.hunks
}

func (a *aligner) equal(oldIndex, newIndex int) bool {
	return a.oldItems[oldIndex].Equal(a.newItems[newIndex])
}

// matches is equal for items that have been hashed.
func (a *aligner) matches(oldIndex, newIndex int) bool {
	return a.oldHashes[oldIndex] == a.newHashes[newIndex] && a.equal(oldIndex, newIndex)
}

// split adds the hunks within h, which it divides at common runs of the given length and then at shorter ones.
func (a *aligner) split(h hunk, run int) {
	if run == 0 {
		a.pairUp(h)
		return
	}
	for {
		h = h.trimmed(a.matches)
		before, found := a.untilCommonRun(h, run)
		if !found {
			a.split(h, run/runDivisor)
			return
		}
		a.split(before, run/runDivisor)
		h.oldStart = before.oldEnd
		h.newStart = before.newEnd
	}
}

// untilCommonRun returns the part of h before the nearest run that both sides have, if there is one.
func (a *aligner) untilCommonRun(h hunk, run int) (hunk, bool) {
	if min(h.oldLen(), h.newLen()) < run {
		return h, false
	}
	oldRuns := map[uint64]int{}
	newRuns := map[uint64]int{}
	for distance := 0; distance+run <= max(h.oldLen(), h.newLen()); distance++ {
		i := h.oldStart + distance
		j := h.newStart + distance
		oldRun, hasOld := noteRun(oldRuns, a.oldHashes[:h.oldEnd], i, run)
		newRun, hasNew := noteRun(newRuns, a.newHashes[:h.newEnd], j, run)

		oldMatch, inOld := oldRuns[newRun]
		newMatch, inNew := newRuns[oldRun]
		switch {
		case hasOld && hasNew && oldRun == newRun:
			oldMatch = i
			newMatch = j
		case hasNew && inOld:
			newMatch = j
		case hasOld && inNew:
			oldMatch = i
		default:
			continue
		}

		// Hashes that collide must not stop the caller from advancing.
		if a.equal(oldMatch, newMatch) {
			h.oldEnd = oldMatch
			h.newEnd = newMatch
			return h, true
		}
	}
	return h, false
}

// noteRun returns the hash of the run at start, and records where that hash
// came first. It reports false if the items end before the run does.
func noteRun(firsts map[uint64]int, hashes []uint64, start, run int) (uint64, bool) {
	if start+run > len(hashes) {
		return 0, false
	}
	var sum uint64
	for _, h := range hashes[start : start+run] {
		sum = mix(sum, h)
	}
	if _, seen := firsts[sum]; !seen {
		firsts[sum] = start
	}
	return sum, true
}

// pairUp adds the hunks for h, whose sides have no item in common. It pairs the
// items at whichever end they are more alike, and inserts or deletes the rest.
func (a *aligner) pairUp(h hunk) {
	pairs := min(h.oldLen(), h.newLen())
	oldCut := h.oldStart + pairs
	newCut := h.newStart + pairs
	if pairs > 0 && h.oldLen() != h.newLen() {
		front := likeness(a.oldItems[h.oldStart], a.newItems[h.newStart])
		back := likeness(a.oldItems[h.oldEnd-1], a.newItems[h.newEnd-1])
		if back > front {
			oldCut = h.oldEnd - pairs
			newCut = h.newEnd - pairs
		}
	}
	a.add(hunk{oldStart: h.oldStart, oldEnd: oldCut, newStart: h.newStart, newEnd: newCut})
	a.add(hunk{oldStart: oldCut, oldEnd: h.oldEnd, newStart: newCut, newEnd: h.newEnd})
}

func (a *aligner) add(h hunk) {
	if h.oldLen() > 0 || h.newLen() > 0 {
		a.hunks = append(a.hunks, h)
	}
}

// likeness estimates how many bytes of from are still in their places in to.
func likeness(from, to Value) int {
	if from.kind != to.kind {
		return 0
	}
	size := 0
	switch {
	case from.kind == KindList:
		for i := range min(from.Len(), to.Len()) {
			size += likeness(from.Index(i), to.Index(i))
		}
	case from.hasEntries():
		for text, item := range from.Entries() {
			size += likeness(item, to.Get(text))
		}
	case from.num == to.num && strings.HasPrefix(to.text, from.text):
		size = len(from.text) + 1
	}
	return size
}

// hashSeed keeps whoever writes a list's items from choosing ones that collide.
var hashSeed = maphash.MakeSeed()

// hashItems returns the hashes of the items from start to end, each at its item's index.
func hashItems(items []Value, start, end int) []uint64 {
	hashes := make([]uint64, end)
	for i := start; i < end; i++ {
		hashes[i] = quickHash(&items[i])
	}
	return hashes
}

// quickHash returns a hash that equal values share within this process.
func quickHash(v *Value) uint64 {
	sum := mix(maphash.String(hashSeed, v.text), uint64(v.kind))
	sum = mix(sum, uint64(v.num))
	sum = mix(sum, uint64(v.nsec))
	for _, k := range v.keys() {
		sum = mix(sum, maphash.String(hashSeed, k.text))
	}
	items := v.items()
	for i := range items {
		sum = mix(sum, quickHash(&items[i]))
	}
	return sum
}

// mix folds x into a running hash.
func mix(sum, x uint64) uint64 {
	// The multiplier is 2^64 over the golden ratio, and the shift brings its effect to the low bits.
	const multiplier = 0x9e3779b97f4a7c15
	sum = (sum ^ x) * multiplier
	return sum ^ sum>>32
}
