package pipestream

import "github.com/triwire/triwire/pipestream/internal/wire"

// These are about what the items of a header take once decoded, beyond their text.
// On the wire each can be a few bytes.
const (
	metadataEntryCost = 80 // in each map that has it
	ownerScopeCost    = 32
	indexCost         = 8 // of a place
)

// headerBudget bounds the memory of the peer's headers. A header outlives its stream,
// so the limit on streams does not bound them.
func (o *Options) headerBudget() int64 {
	return max(o.maxStreams()*int64(o.MaxHeaderBytes), o.BufferBytes)
}

// memory returns about what h takes in memory.
func (h Header) memory() int64 {
	return int64(h.size()) + int64(len(h.Metadata))*metadataEntryCost + h.Owner.memory()
}

// memory returns what o, which may be nil, takes beyond its text.
func (o *Ownership) memory() int64 {
	if o == nil {
		return 0
	}
	return int64(len(o.Scopes)) * ownerScopeCost
}

// receivedHeaderMemory returns about what a header of wireBytes takes while its entity
// is open. It is held both as it came and as a Header, and a third time if it has chunks.
func receivedHeaderMemory(h wire.Header, wireBytes int64, owner *Ownership) int64 {
	maps := int64(2)
	if h.ChunkInfo != nil {
		maps++
	}
	ownerText := int64(len(h.Metadata[wire.KeyOwnership]))
	at, _ := h.Place()
	indexes := int64(len(at.Index)) * indexCost
	return wireBytes + maps*int64(len(h.Metadata))*metadataEntryCost + ownerText + owner.memory() + indexes
}
