package lazily

import "context"

// Resolve implements [Editor].
func (s *State) Resolve(id NodeID, key string) (NodeID, string, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.graph.resolve(id, key)
}

// Edit implements [Editor].
func (s *State) Edit(_ context.Context, edits []Edit) error {
	s.mu.Lock()
	defer s.mu.Unlock()

	cells := make([]Node, len(edits))
	for i, e := range edits {
		if err := s.matchLocked(e); err != nil {
			return e.explain(err)
		}
		cells[i] = Node{ID: e.ID, Value: e.Value}
	}
	s.writeLocked(cells)
	return nil
}

// matchLocked returns why an Edit cannot be applied, or nil.
func (s *State) matchLocked(e Edit) error {
	n := s.graph.nodes[e.ID]
	if n == nil {
		return ErrNotFound
	}
	if err := e.Match(n.Node); err != nil {
		return err
	}
	if !s.isCellLocked(e.ID) {
		return ErrNotCell
	}
	return nil
}
