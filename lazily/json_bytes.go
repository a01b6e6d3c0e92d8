package lazily

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"strconv"
)

// In JSON, bytes are an array of decimal numbers, which is most of any large message.
// The lengths of those cannot be predicted, so the code here does not branch on them.

// byteTexts has each byte's digits and a comma, packed in a word.
var byteTexts = func() (table [256]byteText) {
	for i := range table {
		var text [4]byte
		n := copy(text[:], strconv.Itoa(i)+",")
		table[i] = byteText{text: binary.LittleEndian.Uint32(text[:]), mask: 1<<(8*n) - 1, len: n}
	}
	return table
}()

type byteText struct {
	text, mask uint32
	len        int
}

// closer is how the last number of an array differs from its text.
func (t *byteText) closer() uint32 { return (',' ^ ']') << (8 * (t.len - 1)) }

func appendBytes(b, p []byte) []byte {
	if len(p) == 0 {
		return append(b, "[]"...)
	}
	b = slices.Grow(append(b, '['), 4*len(p))
	n := len(b)
	b = b[:cap(b)]
	for _, c := range p {
		binary.LittleEndian.PutUint32(b[n:n+4], byteTexts[c].text)
		n += byteTexts[c].len
	}
	b[n-1] = ']'
	return b[:n]
}

// bytes reads an array of numbers up to 255.
func (d *jsonDecoder) bytes() []byte {
	if d.expect('['); d.accept(']') {
		return nil
	}
	length := bytes.IndexByte(d.b[d.i:], ']')
	if length < 0 {
		d.fail(len(d.b), "expected ']', found the end")
		return nil
	}
	out := d.alloc(bytes.Count(d.b[d.i:d.i+length], []byte{','}) + 1)
	if scanBytes(out, d.b[d.i:], length) {
		d.i += length + 1
		return out
	}
	for n := 0; n < len(out) && d.err == nil; n++ {
		if out[n] = byte(d.uintUpTo(math.MaxUint8)); n < len(out)-1 {
			d.expect(',')
		}
	}
	d.expect(']')
	return out
}

// scanBytes is the fast path of bytes. It fills out with the numbers in text[:end], which
// has one comma fewer than that, and reports whether they were spelled as we spell them.
func scanBytes(out, text []byte, end int) bool {
	const fewForLanes = 64
	if len(text) < end+4 { // a whole word is read wherever a number may start
		return false
	}
	at, ok := 0, true
	if len(out) > fewForLanes {
		var done int
		done, at, ok = scanLanes(out, text[:end+4])
		out = out[done:]
	}
	if ok {
		at, ok = scanRun(out[:len(out)-1], text, at)
	}
	last, wrong := guessByte(wordAt(text, at))
	out[len(out)-1] = last.value
	return ok && wrong == byteTexts[last.value].closer()
}

// scanRun fills out with the numbers from text[at] on, each followed by a comma.
func scanRun(out, text []byte, at int) (next int, ok bool) {
	for i := range out {
		word := wordAt(text, at)
		guess, wrong := guessByte(word)
		if wrong != 0 {
			return 0, false
		}
		// This is guess.len without the wait for the table: a digit has bit 4, and a comma does not.
		second := word >> 12 & 1
		out[i], at = guess.value, at+2+int(second+second&(word>>20))
	}
	return at, true
}

// scanLanes is scanRun for all numbers but the last, and returns how many those are.
//
// Each number has to wait for the length of the one before it. So text is cut
// into three lanes, whose waits the processor can overlap.
func scanLanes(out, text []byte) (n, next int, ok bool) {
	var at [3]int
	var outs [3][]byte
	for i := range outs {
		end := bytes.LastIndexByte(text[:(len(text)-4)*(i+1)/len(outs)], ',') + 1
		count := bytes.Count(text[next:end], []byte{','})
		at[i], outs[i] = next, out[n:n+count]
		n, next = n+count, end
	}
	together := min(len(outs[0]), len(outs[1]), len(outs[2]))
	a, b, c := outs[0][:together], outs[1][:together], outs[2][:together]
	atA, atB, atC := at[0], at[1], at[2]
	for i := range together {
		guess, wrong := guessByte(wordAt(text, atA))
		if a[i], atA = guess.value, atA+int(guess.len); wrong != 0 {
			return 0, 0, false
		}
		guess, wrong = guessByte(wordAt(text, atB))
		if b[i], atB = guess.value, atB+int(guess.len); wrong != 0 {
			return 0, 0, false
		}
		guess, wrong = guessByte(wordAt(text, atC))
		if c[i], atC = guess.value, atC+int(guess.len); wrong != 0 {
			return 0, 0, false
		}
	}
	for i, at := range [...]int{atA, atB, atC} {
		if _, ok := scanRun(outs[i][together:], text, at); !ok {
			return 0, 0, false
		}
	}
	return n, next, true
}

func wordAt(text []byte, at int) uint32 { return binary.LittleEndian.Uint32(text[at : at+4]) }

type byteGuess struct{ value, len byte }

// guessByte looks up the number that a word starts with, and returns the bits in
// which the word differs from that number and its comma.
func guessByte(word uint32) (_ byteGuess, wrong uint32) {
	guess := byteGuesses[lowNibbles(word)]
	return guess, (word ^ byteTexts[guess.value].text) & byteTexts[guess.value].mask
}

// lowNibbles packs those of a word's first three bytes, which are enough to tell numbers apart.
func lowNibbles(word uint32) uint32 {
	word &= 0x0f0f0f
	return (word | word>>12) & 0xfff
}

var byteGuesses = func() (table [1 << 12]byteGuess) {
	for value, t := range byteTexts {
		for next := range uint32(16) {
			word, guess := t.text|next<<(8*t.len), byteGuess{byte(value), byte(t.len)}
			table[lowNibbles(word)], table[lowNibbles(word^t.closer())] = guess, guess
		}
	}
	return table
}()
