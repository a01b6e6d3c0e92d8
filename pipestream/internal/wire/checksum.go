package wire

import (
	"crypto/sha256"
	"hash"
	"sync"
)

// A Checksum is the SHA-256 of what is written to it. The zero value is ready to use.
// The hash's state comes from a pool, since it is larger than all else that is
// kept of an entity.
type Checksum struct {
	state  hash.Hash // held from the first Write until Sum
	sum    [sha256.Size]byte
	summed bool
}

var hashPool = sync.Pool{New: func() any { return sha256.New() }}

// Write implements io.Writer. It never fails.
func (c *Checksum) Write(p []byte) (int, error) {
	if c.state == nil {
		c.initState()
	}
	return c.state.Write(p)
}

// Sum ends the writing, and returns the checksum. It may be called again.
func (c *Checksum) Sum() [sha256.Size]byte {
	if c.summed {
		return c.sum
	}
	if c.state == nil {
		c.initState()
	}
	c.state.Sum(c.sum[:0])
	c.summed = true

	hashPool.Put(c.state)
	c.state = nil
	return c.sum
}

func (c *Checksum) initState() {
	c.state = hashPool.Get().(hash.Hash)
	c.state.Reset()
}
