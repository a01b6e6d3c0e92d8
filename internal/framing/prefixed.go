package framing

import (
	"encoding/binary"
	"fmt"
	"math"
)

// PrefixLen is the size of a length prefix.
const PrefixLen = 4

// MaxLen is the largest length that an int can hold on this platform with
// room to spare for a frame's header.
const MaxLen = min(math.MaxUint32, math.MaxInt/4)

// A TooLargeError reports a declared length above the caller's limit.
type TooLargeError struct {
	Len   uint32
	Limit int
}

func (e *TooLargeError) Error() string {
	return fmt.Sprintf("length %d is above the limit of %d", e.Len, e.Limit)
}

// PeekLen returns the 32-bit length that comes next, checked against limit.
// The error is io.EOF if the stream ends before the length, and
// io.ErrUnexpectedEOF if it ends inside the length.
func (r *Reader) PeekLen(order binary.ByteOrder, limit int) (int, error) {
	prefix, err := r.Peek(PrefixLen)
	if err != nil {
		if len(prefix) > 0 {
			err = NoEOF(err)
		}
		return 0, err
	}

	n := order.Uint32(prefix)
	limit = min(limit, MaxLen)
	if int64(n) > int64(limit) {
		return 0, &TooLargeError{Len: n, Limit: limit}
	}
	return int(n), nil
}

// Next consumes a 32-bit length and that many bytes, which it returns.
// Its errors are those of PeekLen, and after one nothing has been consumed.
func (r *Reader) Next(order binary.ByteOrder, limit int) ([]byte, error) {
	n, err := r.PeekLen(order, limit)
	if err != nil {
		return nil, err
	}
	frame, err := r.Peek(PrefixLen + n)
	if err != nil {
		return nil, NoEOF(err)
	}
	r.Discard(len(frame))
	return frame[PrefixLen:], nil
}
