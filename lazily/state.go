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
// nothing: a write sets a cell, and leaves what depends on that cell as it was.
// The zero value is an empty graph at epoch 0.
type State struct {
	// mu guards every field, and is held while the subscribers are called.
	mu    sync.Mutex
	graph mirror
	epoch uint64
	// cells has the rank of each cell. A Snapshot lists its roots by rank, which is
	// the order in which they became cells.
	cells       map[NodeID]int
	lastRank    int
	subscribers map[*func(*Delta)]struct{}
}

// initLocked makes the zero value usable.
func (s *State) initLocked() {
	if s.cells != nil {
		return
	}
	s.graph = newMirror(&Snapshot{})
	s.cells = make(map[NodeID]int)
	s.subscribers = make(map[*func(*Delta)]struct{})
}

// Replace makes a copy of snapshot the graph, with its epoch. Its roots are the cells.
func (s *State) Replace(snapshot *Snapshot) error {
	if err := checkProduced(Message{Snapshot: snapshot}); err != nil {
		return err
	}
	graph := newMirror(&Snapshot{Nodes: snapshot.Nodes, Edges: snapshot.Edges})

	s.mu.Lock()
	defer s.mu.Unlock()
	s.initLocked()
	s.graph = graph
	s.epoch = snapshot.Epoch
	s.cells = make(map[NodeID]int)
	for _, id := range snapshot.Roots {
		s.makeCellLocked(id)
	}
	s.publishLocked(nil)
	return nil
}

// Apply publishes a copy of ops as one Delta. To add a cell, follow its [NodeAdd] with a [CellSet].
func (s *State) Apply(ops ...Op) error {
	if err := checkProduced(Message{Delta: &Delta{Ops: ops}}); err != nil {
		return err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.initLocked()
	s.applyLocked(slices.Clone(ops))
	return nil
}

// checkProduced returns an error unless m is a message that a [Producer] may hand out.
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

// applyLocked applies and publishes ops. It keeps the slice, and copies the values.
func (s *State) applyLocked(ops []Op) {
	if len(ops) == 0 {
		return
	}
	for i := range ops {
		op := &ops[i]
		op.Node.Value = op.Node.Value.clone()
		s.graph.apply(op)
		switch op.Type {
		case OpCellSet:
			s.makeCellLocked(op.Node.ID)
		case OpNodeRemove:
			delete(s.cells, op.Node.ID)
		}
	}

	s.epoch++
	if s.epoch == 0 {
		// The epoch has wrapped around, and no Delta can lead to a lower one.
		s.publishLocked(nil)
		return
	}
	s.publishLocked(&Delta{BaseEpoch: s.epoch - 1, Epoch: s.epoch, Ops: ops})
}

func (s *State) isCellLocked(id NodeID) bool {
	_, ok := s.cells[id]
	return ok
}

// makeCellLocked makes a node a cell, unless it is one already or does not exist.
func (s *State) makeCellLocked(id NodeID) {
	if s.isCellLocked(id) || s.graph.nodes[id] == nil {
		return
	}
	s.lastRank++
	s.cells[id] = s.lastRank
}

// publishLocked gives d to each subscriber. A nil Delta says that the graph was replaced.
func (s *State) publishLocked(d *Delta) {
	for publish := range s.subscribers {
		(*publish)(d)
	}
}

// Snapshot implements [Producer]. A Snapshot cannot mark a value as stale, so a stale node is opaque in it.
func (s *State) Snapshot() *Snapshot {
	s.mu.Lock()
	snapshot := s.graph.unsortedSnapshot(s.epoch, hideStale)
	ranks := maps.Clone(s.cells)
	s.mu.Unlock()

	snapshot.sort()
	snapshot.Roots = slices.SortedFunc(maps.Keys(ranks), func(a, b NodeID) int {
		return cmp.Compare(ranks[a], ranks[b])
	})
	return snapshot
}

// Subscribe implements [Producer].
func (s *State) Subscribe(publish func(*Delta)) (cancel func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.initLocked()
	s.subscribers[&publish] = struct{}{}

	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.subscribers, &publish)
	}
}

// Write implements [Producer]. It takes any bytes, and publishes nothing for those that a cell already has.
func (s *State) Write(_ context.Context, cells []Node) (refused []Refusal) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.writeLocked(cells)
}

func (s *State) writeLocked(cells []Node) (refused []Refusal) {
	// If a cell is written twice, the last write counts.
	payloads := make(map[NodeID][]byte)
	for _, cell := range cells {
		if !s.isCellLocked(cell.ID) {
			refused = append(refused, Refusal{Node: cell.ID, Err: ErrNotCell})
			continue
		}
		if cell.Key != "" && cell.Key != s.graph.nodes[cell.ID].Key {
			refused = append(refused, Refusal{Node: cell.ID, Err: ErrDenied})
			continue
		}
		payloads[cell.ID] = cell.Value.Payload
	}

	var ops []Op
	for _, id := range slices.Sorted(maps.Keys(payloads)) {
		n := s.graph.nodes[id]
		unchanged := !n.stale && !n.Value.Opaque && bytes.Equal(n.Value.Payload, payloads[id])
		if !unchanged {
			ops = append(ops, CellSet(id, Payload(payloads[id])))
		}
	}
	s.applyLocked(ops)
	return refused
}
