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
	lenient bool

	graph mirror
	epoch uint64

	waiting   bool // The Receiver needs a Snapshot.
	requested bool // A Snapshot was asked for during this wait.
}

// NewReceiver returns a Receiver with an empty graph, which waits for a Snapshot.
func NewReceiver(opts *ReceiverOptions) *Receiver {
	lenient := opts != nil && opts.Lenient
	return &Receiver{
		lenient: lenient,
		graph:   newMirror(&Snapshot{}),
		waiting: !lenient,
	}
}

// A Step is what a [Receiver] did with a message.
type Step struct {
	// Applied says that the message is now part of the graph.
	Applied bool
	// Reply, if not nil, should be sent to the producer: a request for a
	// Snapshot, or in lenient mode an acknowledgement.
	Reply *Message
}

// Apply feeds the Receiver one message, and copies what it keeps. Messages
// other than Snapshots and Deltas are ignored. A message that no codec could have
// decoded gives an error that matches [ErrInvalid], and changes nothing.
//
// Ops are applied in order. An op that names an unknown node is skipped.
func (r *Receiver) Apply(m Message) (Step, error) {
	if err := m.check(JSON); err != nil {
		return Step{}, invalid(err)
	}
	return r.apply(m), nil
}

// apply is Apply for a message that has passed its check, or came from a decoder.
func (r *Receiver) apply(m Message) Step {
	switch {
	case m.Snapshot != nil:
		r.graph.replace(m.Snapshot)
		return r.advance(m.Snapshot.Epoch)
	case m.Delta != nil:
		return r.applyDelta(m.Delta)
	}
	return Step{}
}

func (r *Receiver) applyDelta(d *Delta) Step {
	if !r.isNext(d) {
		isPast := d.BaseEpoch < r.epoch || d.Epoch <= d.BaseEpoch
		if r.lenient && isPast {
			return Step{}
		}
		return r.Gap()
	}

	for i := range d.Ops {
		r.graph.apply(&d.Ops[i])
	}
	return r.advance(d.Epoch)
}

// isNext reports whether d leads on from the Receiver's graph.
func (r *Receiver) isNext(d *Delta) bool {
	if d.BaseEpoch != r.epoch || d.Epoch <= d.BaseEpoch {
		return false
	}
	if r.lenient {
		return true
	}
	return !r.waiting && d.Epoch == d.BaseEpoch+1
}

// advance notes that a message has brought the graph to epoch, which ends any wait.
func (r *Receiver) advance(epoch uint64) Step {
	r.epoch = epoch
	r.waiting = false
	r.requested = false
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
	r.waiting = true
	r.requested = true
	return Step{Reply: &Message{ResyncRequest: &ResyncRequest{FromEpoch: r.epoch}}}
}

// Next reads from src until it has applied a message, and returns that one.
// It sends the Receiver's replies to back, which may be nil if there is no way
// back to the producer. It skips what fails with [ErrUnsupportedKind], takes
// [ErrUnsupportedOp] for a gap, and returns any other error, io.EOF included.
func (r *Receiver) Next(ctx context.Context, src Source, back Sink) (Message, error) {
	for {
		m, step, err := r.receive(ctx, src)
		if err != nil {
			return Message{}, err
		}
		err = r.reply(ctx, back, step)
		if step.Applied {
			return m, err
		}
		if err != nil {
			return Message{}, err
		}
	}
}

// receive reads one message from src, and feeds it to the Receiver.
func (r *Receiver) receive(ctx context.Context, src Source) (Message, Step, error) {
	m, err := src.Recv(ctx)
	switch {
	case errors.Is(err, ErrUnsupportedKind):
		return Message{}, Step{}, nil
	case errors.Is(err, ErrUnsupportedOp):
		return Message{}, r.Gap(), nil
	case err != nil:
		return Message{}, Step{}, err
	}
	step, err := r.Apply(m)
	return m, step, err
}

// reply sends the reply of a step, if there is one and back is not nil.
func (r *Receiver) reply(ctx context.Context, back Sink, step Step) error {
	if step.Reply == nil || back == nil {
		return nil
	}
	if err := back.Send(ctx, *step.Reply); err != nil {
		r.requested = false // The next Delta has to ask again.
		return err
	}
	return nil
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
func (r *Receiver) Snapshot() *Snapshot {
	s := r.graph.unsortedSnapshot(r.epoch, keepStale)
	s.sort()
	return s
}
