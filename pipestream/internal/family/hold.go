package family

import (
	"context"
	"io"
	"iter"
	"slices"
	"sync"

	"github.com/triwire/triwire/pipestream/internal/spool"
	"github.com/triwire/triwire/pipestream/internal/wire"
)

// A Stage takes the parts that were held for it. It has to be comparable.
type Stage[W, E any] interface {
	Gather(ctx context.Context, w W, tree E, parts *Hold[W, E]) error
}

// A Hold is the parts that one stage keeps with one Node.
type Hold[W, E any] struct {
	*Node[W, E]
	stage Stage[W, E]

	mu      sync.Mutex
	parts   []part[W, E]
	small   *spool.Buffer // of all small payloads, since each buffer takes a whole block on disk
	large   []*spool.Buffer
	charged int64
	closed  bool
}

type part[W, E any] struct {
	from         *Node[W, E]
	entity       E
	buffer       *spool.Buffer
	offset, size int64
}

const (
	smallPayload = 256 << 10
	partOverhead = 512
)

// Keep holds a part for a stage, and takes over its payload. The part counts only
// if the Node that it comes from passes, with all between that and n.
func (n *Node[W, E]) Keep(stage Stage[W, E], from *Node[W, E], entity E, headerBytes int, payload *spool.Buffer) error {
	h := n.holdOf(stage)
	if h == nil {
		payload.Close()
		return errEnded
	}
	return h.add(part[W, E]{from: from, entity: entity, buffer: payload, size: payload.Len()}, int64(headerBytes+partOverhead))
}

func (n *Node[W, E]) holdOf(stage Stage[W, E]) *Hold[W, E] {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return nil
	}
	for _, h := range n.holds[n.started:] {
		if h.stage == stage {
			return h
		}
	}
	n.holds = append(n.holds, &Hold[W, E]{Node: n, stage: stage, small: n.Pool.NewBuffer()})
	return n.holds[len(n.holds)-1]
}

func (h *Hold[W, E]) add(p part[W, E], charge int64) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		p.buffer.Close()
		return errEnded
	}
	if h.Pool.held.Add(charge) > h.Pool.limit {
		h.Pool.held.Add(-charge)
		p.buffer.Close()
		return wire.Errorf(wire.EntityTooLarge, "the parts held for their trees are above the limit of %d bytes (Options.MaxHeldBytes)", h.Pool.limit)
	}
	if h.charged += charge; p.size > smallPayload {
		h.large = append(h.large, p.buffer)
	} else {
		own := p.buffer
		defer own.Close()
		p.buffer, p.offset = h.small, h.small.Len()
		if _, err := io.CopyN(h.small, own.Reader(), p.size); err != nil {
			return err
		}
	}
	h.parts = append(h.parts, p)
	return nil
}

// Parts returns those that count, in the order in which they were sent.
func (h *Hold[W, E]) Parts() iter.Seq2[E, *io.SectionReader] {
	type placed struct {
		part[W, E]
		path []uint32
	}
	var parts []placed
	h.mu.Lock()
	for _, p := range h.parts {
		if path, ok := h.pathTo(p.from); ok {
			parts = append(parts, placed{p, path})
		}
	}
	h.mu.Unlock()
	slices.SortStableFunc(parts, func(a, b placed) int {
		return slices.CompareFunc(a.path, b.path, func(x, y uint32) int { return int(int32(x - y)) })
	})
	return func(yield func(E, *io.SectionReader) bool) {
		for _, p := range parts {
			if !yield(p.entity, io.NewSectionReader(p.buffer, p.offset, p.size)) {
				return
			}
		}
	}
}

// pathTo returns the IDs on the way down to a Node, if all on that way have passed.
func (h *Hold[W, E]) pathTo(n *Node[W, E]) (path []uint32, ok bool) {
	for ; n != h.Node; n = n.Parent {
		if !n.passed.Load() {
			return nil, false
		}
		path = append(path, n.ID)
	}
	slices.Reverse(path)
	return path, true
}

func (h *Hold[W, E]) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, b := range append(h.large, h.small) {
		b.Close()
	}
	h.Pool.held.Add(-h.charged)
	h.parts, h.large, h.closed = nil, nil, true
}
