package lazily

import (
	"context"
	"errors"
)

// ReceiverOptions configure a [Receiver]. Nil and the zero value give the defaults.
type ReceiverOptions struct {
	// Lenient takes the rules of newer peers, for producers that replay old
	// Deltas, skip epochs or never send a Snapshot. The Receiver then starts with
	// an empty graph at epoch 0, ignores a Delta from the past, applies any Delta
	// that starts at its epoch, and acknowledges what it applied.
	//
	// The price is that a producer which restarts without sending a Snapshot can
	// have its two histories mixed.
	Lenient bool
}

// A Receiver mirrors a producer's graph from its Snapshots and Deltas.
//
// It applies a Delta only if that leads from its own epoch to the next. Any
// other is a gap: the Receiver discards it, asks once for a Snapshot, and
// discards further Deltas until that comes. Until then it keeps the last graph
// it had.
//
// A Receiver is not safe for concurrent use.
type Receiver struct {
	graph     mirror
	epoch     uint64
	lenient   bool
	waiting   bool // for a Snapshot
	requested bool // during this wait
}

// NewReceiver returns a Receiver with an empty graph, which waits for a Snapshot.
func NewReceiver(opts *ReceiverOptions) *Receiver {
	lenient := opts != nil && opts.Lenient
	return &Receiver{graph: newMirror(&Snapshot{}), lenient: lenient, waiting: !lenient}
}

// A Step is what a [Receiver] did with a message.
type Step struct {
	// Applied says that the message is now part of the graph.
	Applied bool
	// Reply, if not nil, should be sent to the producer: a request for a
	// Snapshot, or in lenient mode an acknowledgement.
	Reply *Message
}

// Apply feeds the Receiver one message, of which it keeps no memory. Messages
// other than Snapshots and Deltas are ignored. One that no codec could have
// decoded gives an error that matches [ErrInvalid], and changes nothing.
//
// Ops are applied in order. One that names an unknown node is skipped.
func (r *Receiver) Apply(m Message) (Step, error) {
	if err := m.check(JSON); err != nil {
		return Step{}, invalid(err)
	}
	return r.apply(m), nil
}

func (r *Receiver) apply(m Message) Step {
	switch d := m.Delta; {
	case m.Snapshot != nil:
		r.graph.replace(m.Snapshot)
		return r.advance(m.Snapshot.Epoch)
	case d == nil:
		return Step{}
	case r.follows(d):
		for i := range d.Ops {
			r.graph.apply(&d.Ops[i])
		}
		return r.advance(d.Epoch)
	case r.lenient && (d.BaseEpoch < r.epoch || d.Epoch <= d.BaseEpoch):
		return Step{}
	}
	return r.Gap()
}

func (r *Receiver) follows(d *Delta) bool {
	if d.BaseEpoch != r.epoch || d.Epoch <= d.BaseEpoch {
		return false
	}
	return r.lenient || !r.waiting && d.Epoch == d.BaseEpoch+1
}

func (r *Receiver) advance(epoch uint64) Step {
	r.epoch, r.waiting, r.requested = epoch, false, false
	if r.lenient {
		return Step{Applied: true, Reply: &Message{OutboxAck: &OutboxAck{ThroughEpoch: epoch}}}
	}
	return Step{Applied: true}
}

// Gap tells the Receiver that a Delta was lost on the way, such as one that
// failed with [ErrUnsupportedOp].
func (r *Receiver) Gap() Step {
	if r.requested {
		return Step{}
	}
	r.waiting, r.requested = true, true
	return Step{Reply: &Message{ResyncRequest: &ResyncRequest{FromEpoch: r.epoch}}}
}

// Next reads from src until it has applied a message, and returns that one.
// It sends the Receiver's replies to back, which may be nil if there is no way
// back to the producer. It skips what fails with [ErrUnsupportedKind], takes
// [ErrUnsupportedOp] for a gap, and returns any other error, io.EOF included.
func (r *Receiver) Next(ctx context.Context, src Source, back Sink) (Message, error) {
	for {
		var step Step
		m, err := src.Recv(ctx)
		switch {
		case err == nil:
			step, err = r.Apply(m)
		case errors.Is(err, ErrUnsupportedKind):
			continue
		case errors.Is(err, ErrUnsupportedOp):
			step, err = r.Gap(), nil
		}
		if step.Reply != nil && back != nil {
			if err = back.Send(ctx, *step.Reply); err != nil {
				r.requested = false // so that the next Delta asks again
			}
		}
		switch {
		case step.Applied:
			return m, err
		case err != nil:
			return Message{}, err
		}
	}
}

// Epoch returns the epoch of the graph, or 0 if nothing was applied yet.
func (r *Receiver) Epoch() uint64 { return r.epoch }

// Waiting reports whether the Receiver needs a Snapshot, and so may be behind.
func (r *Receiver) Waiting() bool { return r.waiting }

// Node returns a node with its last known value, which must not be modified.
func (r *Receiver) Node(id NodeID) (Node, bool) {
	if n := r.graph.nodes[id]; n != nil {
		return n.Node, true
	}
	return Node{}, false
}

// Stale reports whether a node was invalidated after it got its value.
func (r *Receiver) Stale(id NodeID) bool {
	n := r.graph.nodes[id]
	return n != nil && n.stale
}

// Snapshot returns the whole graph: nodes by ID, edges by dependent and then
// dependency, and roots in the order received. Later messages do not change it.
// Its values must not be modified.
func (r *Receiver) Snapshot() *Snapshot { return r.graph.unsorted(r.epoch, false).sorted() }
