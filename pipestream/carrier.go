package pipestream

import (
	"context"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A carrier takes the parts of trees to be processed. A Conn's is its sender, and a
// Pool's its balancer. Its methods are called without the mutex.
type carrier interface {
	// sendLeaf waits for the leaf's turn, admits it to its tree and sends it. It takes over p.
	sendLeaf(ctx context.Context, leaf *part, p *payload) error
	// openTree waits for a new tree's turn, and admits it as an entity or as a flattened tree.
	openTree(ctx context.Context, t *Tree) error
	// canNest reports whether t has room for a tree among its parts.
	canNest(t *Tree) bool
	// canReadTwice reports whether sendLeaf takes a payload that is to be read from its source again.
	canReadTwice() bool
	// barrier implements [Tree.Barrier].
	barrier(ctx context.Context, t *Tree) error
	// checkpoint implements [Tree.Checkpoint].
	checkpoint(ctx context.Context, t *Tree) error
}

// A transfer is a part that a carrier has taken: an outbound, or a Pool's delivery.
type transfer interface {
	// withdrawLocked stops the work on the part. The part still ends in the usual way, later.
	withdrawLocked(cause *wire.Error)
}
