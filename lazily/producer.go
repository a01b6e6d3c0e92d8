package lazily

import "context"

// A Producer owns the graph that a [Server] publishes. Package graph has a reactive
// one, and [State] is for values that come from elsewhere.
//
// It is safe for concurrent use. Its values are inline or opaque, and it does not
// change a message once it has handed that out.
type Producer interface {
	// Snapshot returns the graph, as of the last Delta that it published.
	Snapshot() *Snapshot
	// Subscribe has publish called with each later Delta, in order, until cancel
	// returns. A nil Delta says that the graph was replaced. publish is quick and
	// does not call the Producer, so the Producer may hold a lock meanwhile.
	Subscribe(publish func(*Delta)) (cancel func())
	// Write sets cells as one batch, except those that it refuses, and returns once
	// that batch is published. Each cell has only its ID and its Payload.
	Write(ctx context.Context, cells []Node) []Refusal
}

// A Refusal is a write that changed nothing.
type Refusal struct {
	Node NodeID
	// Err matches [ErrDenied] or [ErrNotCell], or says what is wrong with the value.
	Err error
}
