package jsonwire

import (
	"encoding/binary"
	"strconv"
)

// wordSize is the length of the longest text of a byte, "255,".
const wordSize = 4

func wordAt(text []byte, pos int) uint32 {
	return binary.LittleEndian.Uint32(text[pos : pos+wordSize])
}

// A byteText is how one byte is spelled in an array: its digits and a comma.
type byteText struct {
	word uint32 // This is the text, little-endian and padded with zeros.
	mask uint32 // These are the bits of word that the text takes up.
	len  int
}

// commaToBracket returns the bits in which the text differs when it ends an array.
func (t *byteText) commaToBracket() uint32 { return (',' ^ ']') << (8 * (t.len - 1)) }

// byteTexts has the text of each byte.
var byteTexts = makeByteTexts()

func makeByteTexts() [256]byteText {
	var table [256]byteText
	for value := range table {
		var text [wordSize]byte
		n := copy(text[:], strconv.Itoa(value)+",")
		table[value] = byteText{word: wordAt(text[:], 0), mask: 1<<(8*n) - 1, len: n}
	}
	return table
}

// A byteGuess is the only byte whose text a word can start with.
type byteGuess struct {
	value byte
	len   byte // This is the length of the text, with its comma.
}

// guessByte looks up the number that a word starts with. It also returns the bits
// in which the word differs from that number and its comma.
func guessByte(word uint32) (guess byteGuess, mismatch uint32) {
	guess = byteGuesses[lowNibbles(word)]
	return guess, (word ^ byteTexts[guess.value].word) & byteTexts[guess.value].mask
}

// lowNibbles packs the low four bits of each of a word's first three bytes into 12
// bits, which are enough to tell the numbers apart.
func lowNibbles(word uint32) uint32 {
	word &= 0x0f0f0f
	return (word | word>>12) & 0xfff
}

// byteGuesses is indexed by lowNibbles.
var byteGuesses = makeByteGuesses()

func makeByteGuesses() [1 << 12]byteGuess {
	var table [1 << 12]byteGuess
	for value, text := range byteTexts {
		guess := byteGuess{value: byte(value), len: byte(text.len)}
		// A short text leaves room in the index for a nibble of whatever follows it.
		for following := range uint32(16) {
			word := text.word | following<<(8*text.len)
			table[lowNibbles(word)] = guess
			table[lowNibbles(word^text.commaToBracket())] = guess
		}
	}
	return table
}
