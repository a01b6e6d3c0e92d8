package ledger

import "github.com/triwire/triwire/pipestream/internal/wire"

// Counts are the entities of one direction, parents and results included.
type Counts struct {
	Opened, Complete, Failed uint64
}

// Open returns the number that are neither complete nor failed.
func (c Counts) Open() int {
	return int(c.Opened - c.Complete - c.Failed)
}

// close counts the end of an entity, which is complete if err is nil.
func (c *Counts) close(err *wire.Error) {
	if err == nil {
		c.Complete++
	} else {
		c.Failed++
	}
}
