package lazily

import "fmt"

// An input is the position of a decoder in its bytes.
//
// The first fault sticks and moves the position to the end, where every later
// step fails harmlessly. Decoders can so be written as plain grammars, with one
// check of err when they finish.
type input struct {
	b   []byte
	i   int
	err *DecodeError

	slab    []byte // small payloads are cut from here, to save allocations
	cut     int    // how much of slab is given away
	lastTag string // neighbouring nodes mostly have the same tag
}

const slabSize = 1024

func (in *input) fail(offset int, reason string) { in.refuse(offset, nil, reason) }

func (in *input) refuse(offset int, class error, reason string) {
	if in.err == nil {
		in.err = &DecodeError{Offset: offset, Reason: reason, class: class}
	}
	in.i = len(in.b)
}

func (in *input) refuseKind(offset, kind int) {
	in.refuse(offset, ErrUnsupportedKind, fmt.Sprintf("%s messages are not supported", kindNames[kind]))
}

// result returns the fault, if there was one.
func (in *input) result(c Codec) error {
	if in.err == nil {
		return nil
	}
	in.err.Codec = c
	return in.err
}

// alloc returns room for a payload of n bytes, which the input must back.
func (in *input) alloc(n int) []byte {
	switch {
	case n == 0:
		return nil
	case n > slabSize/8:
		return make([]byte, n)
	case n > len(in.slab)-in.cut:
		in.slab, in.cut = make([]byte, max(n, min(slabSize, len(in.b)-in.i))), 0
	}
	in.cut += n
	return in.slab[in.cut-n : in.cut : in.cut]
}

func (in *input) tag(b []byte) string {
	if string(b) != in.lastTag {
		in.lastTag = string(b)
	}
	return in.lastTag
}

func (in *input) key(offset int, b []byte) string {
	key := string(b)
	if err := checkKey(key); err != nil {
		in.fail(offset, err.Error())
	}
	return key
}
