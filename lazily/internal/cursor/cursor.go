// Package cursor has what the JSON and postcard decoders share: a position in the
// input, the first fault in it, and an allocator for payloads.
package cursor

// MaxPrealloc bounds the items of a list that may be reserved before they are read.
const MaxPrealloc = 256

const (
	// slabSize is the size of the blocks that small payloads share.
	slabSize = 1024
	// maxSlabPayload is the largest payload that is cut from a slab.
	maxSlabPayload = slabSize / 8
)

// A Cursor is the position of a decoder in its input.
//
// The first fault sticks and moves the position to the end, where every later
// step fails harmlessly. So a decoder can be written as a plain grammar, with one
// check of Fault when it finishes.
type Cursor struct {
	Buf []byte
	// Pos is the offset in Buf of the next byte to read.
	Pos int
	// Fault is the first fault in the input, or nil.
	Fault *Fault

	slab     []byte // Small payloads are cut from slab, to save allocations.
	slabUsed int    // This much of slab is given away.
}

// A Fault says where and why an input cannot be decoded.
type Fault struct {
	Offset int
	Reason string
	// Class, if not nil, is a sentinel that the resulting error has to match.
	Class error
}

// Rest returns the bytes that are not read yet.
func (c *Cursor) Rest() []byte { return c.Buf[c.Pos:] }

// Remaining returns the number of bytes that are not read yet.
func (c *Cursor) Remaining() int { return len(c.Buf) - c.Pos }

// Failed reports whether a fault was found.
func (c *Cursor) Failed() bool { return c.Fault != nil }

// Fail records a fault, unless there is one already, and moves to the end of the input.
func (c *Cursor) Fail(offset int, reason string) { c.FailAs(nil, offset, reason) }

// FailAs is [Cursor.Fail] for a fault that has a class.
func (c *Cursor) FailAs(class error, offset int, reason string) {
	if c.Fault == nil {
		c.Fault = &Fault{Offset: offset, Reason: reason, Class: class}
	}
	c.Pos = len(c.Buf)
}

// Alloc returns room for a payload of n bytes. The caller must have checked that
// the input holds that many, so that a declared length alone allocates nothing.
func (c *Cursor) Alloc(n int) []byte {
	if n == 0 {
		return nil
	}
	if n > maxSlabPayload {
		return make([]byte, n)
	}
	if n > len(c.slab)-c.slabUsed {
		c.slab = make([]byte, max(n, min(slabSize, len(c.Buf)-c.Pos)))
		c.slabUsed = 0
	}
	c.slabUsed += n
	return c.slab[c.slabUsed-n : c.slabUsed : c.slabUsed]
}
