package ledger

import (
	"maps"
	"slices"

	"github.com/triwire/triwire/pipestream/internal/wire"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A manifest is the draft's Assembly Manifest entry: one parent's children.
// No frame carries a manifest, so each end builds its own from the control stream.
type manifest[T any] struct {
	total    uint64 // the children so far, open or not
	complete uint64
	firstID  uint32 // is that of the first child, for indexChild
	finals   summary
	open     map[*T]struct{}
}

// add enters a child as open.
func (m *manifest[T]) add(child *T) {
	if m.open == nil {
		m.open = make(map[*T]struct{})
	}
	m.open[child] = struct{}{}
	m.total++
}

// close takes a child off the open ones, and counts it if it is complete.
func (m *manifest[T]) close(child *T, complete bool) {
	delete(m.open, child)
	if complete {
		m.complete++
	}
}

// openChildren returns a copy in no order, so that the caller may close them as it goes.
func (m *manifest[T]) openChildren() []*T {
	return slices.Collect(maps.Keys(m.open))
}

// verdict returns why the parent fails, or nil. No child may be open.
func (m *manifest[T]) verdict(policy *pb.CompletionPolicy) *wire.Error {
	return Verdict(policy, m.total, m.complete)
}
