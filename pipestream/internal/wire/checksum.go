package wire

import (
	"crypto/sha256"
	"hash"
	"sync"
)

// A Checksum is the SHA-256 of what is written to it. The zero value is ready to use.
// It borrows its state, which is larger than most of what is kept of an entity.
type Checksum struct {
	state  hash.Hash
	sum    [sha256.Size]byte
	summed bool
}

var hashes = sync.Pool{New: func() any { return sha256.New() }}

func (c *Checksum) Write(p []byte) (int, error) {
	if c.state == nil {
		c.state = hashes.Get().(hash.Hash)
		c.state.Reset()
	}
	return c.state.Write(p)
}

// Sum ends the writing. It may be called again.
func (c *Checksum) Sum() [sha256.Size]byte {
	if !c.summed {
		_, _ = c.Write(nil)
		c.state.Sum(c.sum[:0])
		hashes.Put(c.state)
		c.state, c.summed = nil, true
	}
	return c.sum
}
