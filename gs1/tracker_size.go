package gs1

import "github.com/triwire/triwire/gs1/glyph"

const (
	// minValueSize is the least that a value counts for. However short its text, it takes
	// five to eight times this much memory. A container counts twice.
	minValueSize = 8
	// maxSizePerByte is the most that a byte of text without tables can count for, as each of [] does.
	maxSizePerByte = minValueSize
	// sharedOnAppend is how many times smaller a state counts while it waits, if a patch has only appended to it.
	sharedOnAppend = 64
)

// adopt makes next the state of e, if there is room for its size.
func (t *tracker) adopt(e *entry[received], f *Frame, next *state, size, measured int) *StreamError {
	// The estimates of the other states may be what takes the room.
	for _, other := range t.open {
		if t.fits(e, size) {
			break
		}
		if other.state != nil && other.side.size > other.side.measured {
			exact := min(other.side.size, t.measure(other.state))
			t.resize(other, exact, exact)
		}
	}
	if !t.fits(e, size) {
		return ErrLimit.about(f, "the states would be above the limit of %d bytes (Options.MaxStateBytes)", t.opts.MaxStateBytes)
	}

	e.state = next
	t.resize(e, size, measured)
	return nil
}

// fits reports whether the states would be within their limit if that of e had the given size.
func (t *tracker) fits(e *entry[received], size int) bool {
	return t.stateBytes-e.side.size+size <= t.opts.MaxStateBytes
}

// resize sets the size of an entry's state, and keeps the total in step.
func (t *tracker) resize(e *entry[received], size, measured int) {
	t.stateBytes += size - e.side.size
	e.side.size = size
	e.side.measured = measured
}

// measure returns the size of a state.
func (t *tracker) measure(s *state) int {
	return sizeOf(valueOf(s), t.opts.MaxStateBytes)
}

// unsharedSize returns how much of an entry's new state may be a copy of the last.
func unsharedSize(e *entry[received]) int {
	if e.state.onlyAppended {
		return e.side.size / sharedOnAppend
	}
	return e.side.size
}

// sizeOf returns what v counts for against Options.MaxStateBytes, or anything above limit if that is more.
func sizeOf(v glyph.Value, limit int) int {
	z := sizer{limit: limit}
	z.add(v)
	return z.size()
}

// A sizer adds up the size of a value without writing that out.
type sizer struct {
	text   int // about the length of the wire form
	values int
	limit  int
}

func (z *sizer) size() int { return max(z.text, z.values*minValueSize) }

// add reports whether the size is still within the limit.
func (z *sizer) add(v glyph.Value) bool {
	const separator = 1
	z.values++
	z.text += len(v.Text()) + len(v.Name()) + len(v.Bytes()) + separator

	switch v.Kind() {
	case glyph.KindList:
		z.values++
		for _, item := range v.Items() {
			if !z.add(item) {
				return false
			}
		}
	case glyph.KindMap, glyph.KindStruct, glyph.KindSum:
		z.values++
		for key, item := range v.Entries() {
			z.text += len(key) + separator
			if !z.add(item) {
				return false
			}
		}
	}
	return z.size() <= z.limit
}
