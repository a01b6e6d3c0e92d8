// Package mutate makes inputs for the tests of the decoders' fast paths. It is apart from
// lazilytest, which imports lazily and so cannot be used by the tests inside that package.
package mutate

import (
	"math/rand/v2"
	"slices"
)

// Payload returns 1 to 512 random bytes, whose decimal forms have a random mix of lengths.
func Payload(random *rand.Rand) []byte {
	maxLen := 1 << random.IntN(10)
	payload := make([]byte, 1+random.IntN(maxLen))
	maxShift := random.IntN(8)
	for i := range payload {
		payload[i] = byte(random.Uint32()) >> random.IntN(maxShift+1)
	}
	return payload
}

// OneByte returns a copy of b in which at most one byte is inserted, removed or replaced.
func OneByte(random *rand.Rand, b []byte) []byte {
	// These bytes mean something to a decoder, or are easily taken for one that does.
	const likely = "0123456789,,,]] \x00\x01\x80:<L"

	at := random.IntN(len(b))
	c := likely[random.IntN(len(likely))]
	if random.IntN(4) == 0 {
		c = byte(random.Uint32())
	}
	inserted := []byte{c}[:random.IntN(2)]
	removed := random.IntN(2)
	return slices.Concat(b[:at], inserted, b[at+removed:])
}
