package lazily

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
)

// A State is a [Producer] that the application changes op by op. It computes
// nothing: a write sets a cell, and leaves what depends on that as it was.
// The zero value is an empty graph at epoch 0.
type State struct {
	mu          sync.Mutex
	graph       mirror
	epoch       uint64
	cells       map[NodeID]int // the place of each among the roots
	places      int
	subscribers map[*func(*Delta)]struct{}
}

func (s *State) lock() (unlock func()) {
	if s.mu.Lock(); s.cells == nil {
		s.graph, s.cells, s.subscribers = newMirror(&Snapshot{}), map[NodeID]int{}, map[*func(*Delta)]struct{}{}
	}
	return s.mu.Unlock
}

// Replace makes a copy of snapshot the graph, with its epoch. Its roots are the cells.
func (s *State) Replace(snapshot *Snapshot) error {
	if err := checkProduced(Message{Snapshot: snapshot}); err != nil {
		return err
	}
	graph := newMirror(&Snapshot{Nodes: snapshot.Nodes, Edges: snapshot.Edges})
	defer s.lock()()
	s.graph, s.epoch, s.cells = graph, snapshot.Epoch, map[NodeID]int{}
	for _, id := range snapshot.Roots {
		s.makeCell(id)
	}
	s.publish(nil)
	return nil
}

// Apply publishes a copy of ops as one Delta. To add a cell, follow its [NodeAdd] with a [CellSet].
func (s *State) Apply(ops ...Op) error {
	if err := checkProduced(Message{Delta: &Delta{Ops: ops}}); err != nil {
		return err
	}
	defer s.lock()()
	s.apply(slices.Clone(ops))
	return nil
}

func checkProduced(m Message) error {
	if err := m.check(JSON); err != nil {
		return invalid(err)
	}
	for n := range m.nodes() {
		if n.Value.Blob != nil {
			return invalid(fmt.Errorf("node %d refers to shared memory, and its bytes are needed", n.ID))
		}
	}
	return nil
}

func (s *State) apply(ops []Op) {
	if len(ops) == 0 {
		return
	}
	for i := range ops {
		op := &ops[i]
		op.Node.Value = op.Node.Value.clone()
		switch s.graph.apply(op); op.Type {
		case OpCellSet:
			s.makeCell(op.Node.ID)
		case OpNodeRemove:
			delete(s.cells, op.Node.ID)
		}
	}
	if s.epoch++; s.epoch == 0 { // no Delta leads across the wrap
		s.publish(nil)
		return
	}
	s.publish(&Delta{BaseEpoch: s.epoch - 1, Epoch: s.epoch, Ops: ops})
}

func (s *State) makeCell(id NodeID) {
	if s.cells[id] == 0 && s.graph.nodes[id] != nil {
		s.places++
		s.cells[id] = s.places
	}
}

func (s *State) publish(d *Delta) {
	for publish := range s.subscribers {
		(*publish)(d)
	}
}

// Snapshot implements [Producer]. A Snapshot cannot mark a value as stale, so such a node is opaque in it.
func (s *State) Snapshot() *Snapshot {
	unlock := s.lock()
	snapshot, cells := s.graph.unsorted(s.epoch, true), maps.Clone(s.cells)
	unlock()
	snapshot.Roots = slices.SortedFunc(maps.Keys(cells), func(a, b NodeID) int { return cmp.Compare(cells[a], cells[b]) })
	return snapshot.sorted()
}

// Subscribe implements [Producer].
func (s *State) Subscribe(publish func(*Delta)) (cancel func()) {
	defer s.lock()()
	s.subscribers[&publish] = struct{}{}
	return func() {
		defer s.lock()()
		delete(s.subscribers, &publish)
	}
}

// Write implements [Producer]. It takes any bytes, and publishes nothing for those that a cell already has.
func (s *State) Write(_ context.Context, cells []Node) (refused []Refusal) {
	defer s.lock()()
	last := map[NodeID]Value{}
	for _, cell := range cells {
		if s.cells[cell.ID] == 0 {
			refused = append(refused, Refusal{cell.ID, ErrNotCell})
		} else {
			last[cell.ID] = Payload(cell.Value.Payload)
		}
	}
	var ops []Op
	for _, id := range slices.Sorted(maps.Keys(last)) {
		if n := s.graph.nodes[id]; n.stale || n.Value.Opaque || !bytes.Equal(n.Value.Payload, last[id].Payload) {
			ops = append(ops, CellSet(id, last[id]))
		}
	}
	s.apply(ops)
	return refused
}
