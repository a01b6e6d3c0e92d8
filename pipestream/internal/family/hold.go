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

const (
	// maxSmallPayload is the largest payload that is copied into a Hold's shared buffer.
	maxSmallPayload = 256 << 10
	// partOverhead is the memory that a part is taken to need, beside its header and payload.
	partOverhead = 512
)

var errEnded = wire.Errorf(wire.Canceled, "its tree has ended")

// A Stage takes the parts that were held for it. Its type has to be comparable.
type Stage[W, E any] interface {
	Gather(ctx context.Context, w W, tree E, parts *Hold[W, E]) error
}

// A Hold is the parts that one stage keeps with one Node.
type Hold[W, E any] struct {
	*Node[W, E]
	// Number counts the holds of the Node from 0.
	Number int

	stage    Stage[W, E]
	borrowed *Hold[W, E] // has further parts, if the Node is an attempt at a tree

	mu       sync.Mutex // guards the fields below; taken before a spool.Buffer's lock
	parts    []part[W, E]
	small    *spool.Buffer   // has all small payloads, since each buffer takes a whole block on disk
	large    []*spool.Buffer // one for each of the other payloads
	reserved int64           // the bytes taken from the Pool's limit
	closed   bool
}

// A part is a held entity, whose payload is a section of a buffer.
type part[W, E any] struct {
	from   *Node[W, E]
	entity E
	buffer *spool.Buffer
	offset int64
	size   int64
}

// Keep holds a part for a stage, and takes over the part's payload. The part
// counts only if from passes, and so does every Node between from and n.
func (n *Node[W, E]) Keep(stage Stage[W, E], from *Node[W, E], entity E, headerBytes int, payload *spool.Buffer) error {
	h := n.holdFor(stage)
	if h == nil {
		payload.Close()
		return errEnded
	}
	for above := from; above != nil; above = above.Parent {
		above.kept.Add(1)
	}
	p := part[W, E]{from: from, entity: entity, buffer: payload, size: payload.Len()}
	return h.add(p, int64(headerBytes+partOverhead))
}

// holdFor returns the stage's hold that is yet to be gathered, making one if need
// be. It returns nil if n is closed.
func (n *Node[W, E]) holdFor(stage Stage[W, E]) *Hold[W, E] {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.closed {
		return nil
	}
	for _, h := range n.holds[n.gathered:] {
		if h.stage == stage {
			return h
		}
	}
	return n.addHoldLocked(stage)
}

func (n *Node[W, E]) addHoldLocked(stage Stage[W, E]) *Hold[W, E] {
	h := &Hold[W, E]{Node: n, Number: len(n.holds), stage: stage, small: n.Pool.NewBuffer()}
	n.holds = append(n.holds, h)
	return h
}

// add keeps p, which takes cost bytes of the Pool's limit. It takes over p's
// buffer, even if it fails.
func (h *Hold[W, E]) add(p part[W, E], cost int64) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	payload := p.buffer
	if h.closed {
		payload.Close()
		return errEnded
	}
	if err := h.Pool.reserve(cost); err != nil {
		payload.Close()
		return err
	}
	h.reserved += cost

	if p.size > maxSmallPayload {
		h.large = append(h.large, payload)
	} else {
		p.buffer = h.small
		p.offset = h.small.Len()
		_, err := io.CopyN(h.small, payload.Reader(), p.size)
		payload.Close()
		if err != nil {
			return err
		}
	}
	h.parts = append(h.parts, p)
	return nil
}

// A Held is a part that counts.
type Held[E any] struct {
	Entity E
	Body   *io.SectionReader
	// TreeLacks counts the parts that the part's own tree went without, at any depth.
	TreeLacks int64
}

// Parts returns the parts that count, in the order in which they were sent.
func (h *Hold[W, E]) Parts() iter.Seq[Held[E]] {
	parts := h.passedParts()
	if h.borrowed != nil {
		parts = append(h.borrowed.passedParts(), parts...)
	}
	slices.SortStableFunc(parts, func(a, b partWithPath[W, E]) int {
		return slices.CompareFunc(a.path, b.path, compareIDs)
	})

	return func(yield func(Held[E]) bool) {
		for _, p := range parts {
			held := Held[E]{Entity: p.entity, Body: io.NewSectionReader(p.buffer, p.offset, p.size)}
			if tree := p.from.Parent; tree != nil {
				held.TreeLacks = tree.Missing()
			}
			if !yield(held) {
				return
			}
		}
	}
}

// compareIDs orders the IDs of siblings, which may have wrapped around.
func compareIDs(a, b uint32) int {
	return int(int32(a - b))
}

// A partWithPath is a part with the IDs on the way down to the Node that it came from.
type partWithPath[W, E any] struct {
	part[W, E]
	path []uint32
}

// passedParts returns the parts that count, in the order in which they were kept.
func (h *Hold[W, E]) passedParts() []partWithPath[W, E] {
	h.mu.Lock()
	defer h.mu.Unlock()
	var parts []partWithPath[W, E]
	for _, p := range h.parts {
		if path, ok := h.pathTo(p.from); ok {
			parts = append(parts, partWithPath[W, E]{part: p, path: path})
		}
	}
	return parts
}

// pathTo returns the IDs on the way down from h's Node to n, if every Node on
// that way has passed.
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

// close drops the parts, and gives their space back. It must be called only once.
func (h *Hold[W, E]) close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.small.Close()
	for _, buffer := range h.large {
		buffer.Close()
	}
	h.Pool.release(h.reserved)
	h.parts = nil
	h.large = nil
	h.closed = true
}
