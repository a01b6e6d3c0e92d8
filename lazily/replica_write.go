package lazily

import (
	"context"
	"fmt"
)

// Write asks the producer to set cells, as one batch. Of each it needs the ID and the value.
// It waits for a connection, and sends once. Calls that have to wait are served in the order
// in which they were made.
//
// A producer that restarts meanwhile may give out its IDs anew. So a cell that the Replica can see at the
// call is followed by its key. If that is gone, or has another tag, Write sends nothing and fails
// with [ErrNotFound] or [ErrWrongType].
//
// There is no reply: for one, use [Replica.Edit]. What was accepted comes back as a change, and what
// was refused changes nothing. After [Replica.Resync], it has done one or the other.
func (r *Replica) Write(ctx context.Context, cells ...Node) error {
	return r.write(ctx, r.aim(cells))
}

// An aimedWrite is a write, with the nodes that its IDs stood for when it was made.
type aimedWrite struct {
	ops       []Op
	meant     []*mirroredNode // This has a node for each op, which is nil if the Replica could not see it.
	hasKeys   bool            // One of those has a key.
	snapshots int64           // The Replica had applied this many.
}

func (r *Replica) aim(cells []Node) aimedWrite {
	if acquired := r.rlock(); acquired {
		defer r.mu.RUnlock()
	}

	w := aimedWrite{
		ops:       make([]Op, len(cells)),
		meant:     make([]*mirroredNode, len(cells)),
		snapshots: r.stats.Snapshots,
	}
	for i, cell := range cells {
		w.ops[i] = CellSet(cell.ID, cell.Value)
		w.meant[i] = r.receiver.graph.nodes[cell.ID]
		if keyOf(w.meant[i]) != "" {
			w.hasKeys = true
		}
	}
	return w
}

func (r *Replica) write(ctx context.Context, w aimedWrite) error {
	if err := r.checkCanLock(); err != nil {
		return err
	}
	if err := r.writeMu.Lock(ctx); err != nil {
		return err
	}
	defer r.writeMu.Unlock()

	s, err := r.awaitSession(ctx, w.hasKeys)
	if err != nil {
		return err
	}
	if err := r.aimAgain(w); err != nil {
		return err
	}
	return s.write(ctx, w.ops)
}

// awaitSession returns the Replica's session, once there is one that can be written to.
// needsGraph is as for session.isWritableLocked.
func (r *Replica) awaitSession(ctx context.Context, needsGraph bool) (*session, error) {
	var s *session
	err := r.await(ctx, &r.writable, func() bool {
		s = r.session
		return s != nil && s.isWritableLocked(needsGraph)
	})
	return s, err
}

// aimAgain gives the ops of a write the IDs that its nodes have now, if a Snapshot has come since it was made.
func (r *Replica) aimAgain(w aimedWrite) error {
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.stats.Snapshots == w.snapshots {
		return nil
	}

	graph := &r.receiver.graph
	for i, meant := range w.meant {
		if meant == nil {
			continue
		}
		now := graph.nodes[meant.ID]
		if meant.Key != "" && keyOf(now) != meant.Key {
			now = graph.lookup(meant.Key)
		}

		named := Edit{ID: meant.ID, Key: meant.Key}
		if now == nil || now.Key != meant.Key {
			return named.explain(ErrNotFound)
		}
		if now.TypeTag != meant.TypeTag {
			return named.explain(fmt.Errorf("%w: it has become %q", ErrWrongType, now.TypeTag))
		}
		w.ops[i].Node.ID = now.ID
	}
	return nil
}

// write sends ops as one Delta. The Replica's writeMu must be held.
func (s *session) write(ctx context.Context, ops []Op) error {
	s.wrote.Store(true)
	outbox := &s.replica.outbox

	// A producer of ours takes any number, so it never needs a write again.
	earlier, write := outbox.add(ops, !s.agreed.hasOwnCommands())
	err := s.sendAgain(earlier)
	if err == nil {
		err = s.link.send(ctx, Message{Delta: &write})
	}
	if err != nil {
		outbox.withdraw()
	}
	return err
}

// sendAgain sends writes that the producer has ignored. The Replica's writeMu must be held.
func (s *session) sendAgain(writes []Delta) error {
	for i := range writes {
		if err := s.link.send(s.link.ctx, Message{Delta: &writes[i]}); err != nil {
			return err
		}
	}
	return nil
}

// resendIgnoredWrites runs until the link ends. It keeps the goroutine that reads from waiting to write.
func (s *session) resendIgnoredWrites() error {
	r := s.replica
	for {
		select {
		case <-r.outbox.rewound:
		case <-s.link.ctx.Done():
			return nil
		}

		if err := r.writeMu.Lock(s.link.ctx); err != nil {
			return err
		}
		err := s.sendAgain(r.outbox.takeResends())
		r.writeMu.Unlock()
		if err != nil {
			return err // The reader meets the same fault.
		}
	}
}
