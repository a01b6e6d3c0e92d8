package jsonwire

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
)

// In JSON, bytes are an array of decimal numbers, which is most of any large message.
// The lengths of those numbers cannot be predicted, so the code here does not branch on
// them: it handles each as a word of four bytes, with the tables in bytetable.go.

// AppendBytes appends payload as an array of numbers.
func AppendBytes(b, payload []byte) []byte {
	if len(payload) == 0 {
		return append(b, "[]"...)
	}
	b = append(b, '[')
	b = slices.Grow(b, wordSize*len(payload))

	n := len(b)
	b = b[:cap(b)]
	for _, c := range payload {
		binary.LittleEndian.PutUint32(b[n:n+wordSize], byteTexts[c].word)
		n += byteTexts[c].len
	}
	b[n-1] = ']' // This replaces the last comma.
	return b[:n]
}

// ReadBytes reads an array of numbers up to 255. An empty array gives nil.
func (s *Scanner) ReadBytes() []byte {
	s.Expect('[')
	if s.accept(']') {
		return nil
	}
	text := s.Rest()
	end := bytes.IndexByte(text, ']')
	if end < 0 {
		s.Fail(len(s.Buf), "expected ']', found the end")
		return nil
	}

	out := s.Alloc(CountCommas(text[:end]) + 1)
	if ParseCanonicalBytes(out, text, end) {
		s.Pos += end + 1
		return out
	}

	for i := 0; i < len(out) && !s.Failed(); i++ {
		if i > 0 {
			s.Expect(',')
		}
		out[i] = byte(s.readUintUpTo(math.MaxUint8))
	}
	s.Expect(']')
	return out
}

// CountCommas returns the number of commas in text.
func CountCommas(text []byte) int { return bytes.Count(text, []byte{','}) }

// ParseCanonicalBytes is the fast path of [Scanner.ReadBytes]. It fills out with the
// numbers in text[:end], and reports whether they were spelled as [AppendBytes] spells
// them. text[end] is the closing bracket, and out has room for one number more than
// there are commas before it.
//
// A whole word is read wherever a number may start, so it also reports false unless
// three more bytes follow the bracket.
func ParseCanonicalBytes(out, text []byte, end int) bool {
	// maxForOneLane is the most numbers for which setting up lanes does not pay.
	const maxForOneLane = 64

	if len(text) < end+wordSize {
		return false
	}

	var pos int
	var ok bool
	last := len(out) - 1
	if len(out) > maxForOneLane {
		pos, ok = parseLanes(out, text[:end+wordSize])
	} else {
		pos, ok = parseRun(out[:last], text, 0)
	}
	if !ok {
		return false
	}

	guess, mismatch := guessByte(wordAt(text, pos))
	out[last] = guess.value
	return mismatch == byteTexts[guess.value].commaToBracket()
}

// parseRun fills out with the numbers from text[pos] on, each followed by a comma.
// It returns the offset after the last comma.
func parseRun(out, text []byte, pos int) (next int, ok bool) {
	for i := range out {
		word := wordAt(text, pos)
		guess, mismatch := guessByte(word)
		if mismatch != 0 {
			return 0, false
		}
		out[i] = guess.value

		// This adds guess.len without waiting for the table: a digit has bit 4 set,
		// and a comma does not.
		hasSecondDigit := (word >> (8 + 4)) & 1
		hasThirdDigit := (word >> (16 + 4)) & hasSecondDigit
		pos += len("0,") + int(hasSecondDigit+hasThirdDigit)
	}
	return pos, true
}

// parseLanes is parseRun for all the numbers in text but the last. The text ends with
// the word that starts at the closing bracket.
//
// Each number has to wait for the length of the one before it. So the text is cut at
// commas into three lanes, whose waits the processor can overlap.
func parseLanes(out, text []byte) (next int, ok bool) {
	const lanes = 3

	var starts [lanes]int
	var outs [lanes][]byte
	for i := range lanes {
		limit := (len(text) - wordSize) * (i + 1) / lanes
		end := bytes.LastIndexByte(text[:limit], ',') + 1
		count := CountCommas(text[next:end])
		starts[i] = next
		outs[i] = out[:count]
		out = out[count:]
		next = end
	}

	// The lanes advance together until the shortest ends. The loop is unrolled, so
	// that each position stays in a register.
	together := min(len(outs[0]), len(outs[1]), len(outs[2]))
	outA, outB, outC := outs[0][:together], outs[1][:together], outs[2][:together]
	posA, posB, posC := starts[0], starts[1], starts[2]
	for i := range together {
		guess, mismatch := guessByte(wordAt(text, posA))
		outA[i] = guess.value
		posA += int(guess.len)
		if mismatch != 0 {
			return 0, false
		}

		guess, mismatch = guessByte(wordAt(text, posB))
		outB[i] = guess.value
		posB += int(guess.len)
		if mismatch != 0 {
			return 0, false
		}

		guess, mismatch = guessByte(wordAt(text, posC))
		outC[i] = guess.value
		posC += int(guess.len)
		if mismatch != 0 {
			return 0, false
		}
	}

	for i, pos := range [lanes]int{posA, posB, posC} {
		if _, ok := parseRun(outs[i][together:], text, pos); !ok {
			return 0, false
		}
	}
	return next, true
}
