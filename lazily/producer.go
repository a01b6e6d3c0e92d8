package lazily

import (
	"context"
	"reflect"
)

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
	// that batch is published. Each cell has its ID and its Payload. One that was granted
	// by a prefix also has its Key, and is to be refused if the ID has gone to another key since.
	Write(ctx context.Context, cells []Node) []Refusal
}

// A PartialProducer is a [Producer] that can copy a part of its graph, so that a peer's
// Snapshot costs only what that peer may read. A graph, a [State] and a relay are such.
// Of any other Producer, a [Server] takes a whole Snapshot, and shares it among the peers
// that are waiting for one.
type PartialProducer interface {
	Producer
	// SnapshotOf is Snapshot for the nodes that have one of the IDs, or a key that starts with
	// one of the prefixes, each of which ends in a slash. It has the edges among those nodes.
	// It may have more than that, which the Server leaves out.
	SnapshotOf(ids []NodeID, prefixes []string) *Snapshot
	// Self returns its receiver. By that a Server tells when the methods are only promoted from
	// an embedded field, and does not let them get around those of the type that embeds it.
	Self() Producer
}

// ownInterface returns a Producer as an optional interface, unless that is missing or only promoted.
func ownInterface[I interface{ Self() Producer }](producer Producer) (I, bool) {
	optional, ok := producer.(I)
	if !ok || reflect.TypeOf(optional.Self()) != reflect.TypeOf(producer) {
		var none I
		return none, false
	}
	return optional, true
}

// A Refusal is a write that changed nothing.
type Refusal struct {
	Node NodeID
	// Err matches [ErrDenied] or [ErrNotCell], or says what is wrong with the value.
	Err error
}
