package ledger

import (
	"github.com/triwire/triwire/pipestream/internal/roster"
	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A manifest is the draft's Assembly Manifest entry: one parent's children.
// No frame carries a manifest, so each end builds its own from the control stream.
type manifest[T any] struct {
	total    uint64 // the children so far, open or not
	complete uint64
	finals   summary
	open     roster.Roster[T]
}

// add enters a child as open.
func (m *manifest[T]) add(place *roster.Place, child *T) {
	m.open.Add(place, child)
	m.total++
}

// close takes a child off the open ones, and counts it if it is complete.
func (m *manifest[T]) close(place *roster.Place, complete bool) {
	m.open.Remove(place)
	if complete {
		m.complete++
	}
}

// verdict returns why the parent fails, or nil. No child may be open.
func (m *manifest[T]) verdict(policy *pb.CompletionPolicy) *wire.Error {
	return Verdict(policy, m.total, m.complete)
}
