// Package prefix makes a transport of whole messages look like a stream, on which
// each comes after its length in 4 little-endian bytes.
package prefix

import "math"

// DefaultLimit is the largest message unless an option says otherwise.
const DefaultLimit = 16 << 20

// TooLarge is the error of a read, if the peer says that it could not send a message of this size.
type TooLarge uint32

func (TooLarge) Error() string { return "the peer has a message that is too large" }

// Unknown stands for a size that the peer did not give.
const Unknown TooLarge = math.MaxUint32
