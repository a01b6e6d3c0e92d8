package lazily

import (
	"slices"
	"sync"
	"sync/atomic"
	"weak"

	"github.com/triwire/triwire/internal/fifo"
)

// opOverhead is about what an op takes in memory, beside its bytes.
const opOverhead = 128

// A dispatcher puts each Delta that the Producer publishes in the backlog of each peer.
// The peer's sender takes it from there.
type dispatcher struct {
	encoder      *encoder
	backlogBytes int // This is Options.BacklogBytes.
	overflows    atomic.Int64
	writers      sync.WaitGroup // These are the goroutines that fanOutLocked starts.

	// mu guards the fields below, and those of every audience and backlog. The Producer waits
	// for it, so it is never held across encoding, I/O or the taking of another lock.
	mu        sync.Mutex
	audiences map[NodeSet]*audience
	// Each audience is also in one of these, as isPrivate says.
	public, private map[*audience]struct{}
	router          router
	published       uint64 // This counts the calls of publish.
	catalogState
}

// A backlog is what one peer has yet to be sent: either Deltas, or a Snapshot in their place.
type backlog struct {
	sender   *sender   // This never changes.
	audience *audience // This is nil before the peer is authorized, and after it has gone.

	deltas fifo.Queue[*encodedMessage]
	bytes  int // This is the sum of the costs of the deltas.

	snapshotDue   bool
	snapshotAsked bool // The peer sent a ResyncRequest.
}

// A snapshotOrder tells a sender which Snapshot is due.
type snapshotOrder struct {
	audience *audience
	backlog  *backlog
	asked    bool // The peer sent a ResyncRequest.

	// These are the counts of the dispatcher and of the audience, from when the order was taken.
	published, changes uint64
}

func newDispatcher(encoder *encoder, backlogBytes int) *dispatcher {
	return &dispatcher{
		encoder:      encoder,
		backlogBytes: backlogBytes,
		audiences:    make(map[NodeSet]*audience),
		public:       make(map[*audience]struct{}),
		private:      make(map[*audience]struct{}),
		router:       newRouter(),
	}
}

// publish queues a Delta for the peers, or a Snapshot if delta is nil.
// The Producer calls it, perhaps with its own lock held, so it does no more than route and queue.
func (d *dispatcher) publish(delta *Delta) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.published++
	if d.isRecording {
		d.recorded = append(d.recorded, delta)
	}

	if delta == nil {
		d.catalog = nil
		for _, a := range d.audiences {
			a.startOverLocked()
		}
		return
	}

	keys := d.advanceCatalogLocked(delta)
	concerned := d.router.route(delta.Ops, keys)
	idle := d.deliverPublicLocked(delta)
	for _, a := range concerned {
		if a.isPrivate() && keys != nil {
			idle = d.deliverPrivateLocked(idle, a, delta.Epoch)
		}
		a.portion = portion{}
	}
	d.fanOutLocked(idle)
}

// deliverPublicLocked queues a Delta that was routed for each audience that has the Producer's
// epochs. It returns the senders that had nothing else to send.
func (d *dispatcher) deliverPublicLocked(delta *Delta) (idle []*sender) {
	var empty *encodedMessage // One encoding does for all that may read nothing of the Delta.
	for a := range d.public {
		switch {
		case a.read == AllNodes():
			whole := d.encoder.share(Message{Delta: delta}, delta.Epoch)
			idle = d.deliverLocked(idle, a, whole, opsCost(delta.Ops))
		case a.portion.isEmpty():
			if empty == nil {
				empty = d.encoder.shareOps(delta.BaseEpoch, delta.Epoch, nil, delta.Epoch)
			}
			idle = d.deliverLocked(idle, a, empty, 0)
		default:
			part := d.encoder.shareOps(delta.BaseEpoch, delta.Epoch, a.portion.ops, delta.Epoch)
			idle = d.deliverLocked(idle, a, part, a.portion.cost)
		}
	}
	return idle
}

// deliverPrivateLocked is deliverLocked for the portion of an audience that has epochs of its own.
func (d *dispatcher) deliverPrivateLocked(idle []*sender, a *audience, producerEpoch uint64) []*sender {
	a.epoch++
	if a.portion.needsSnapshot {
		a.startOverLocked()
		return idle
	}
	part := d.encoder.shareOps(a.epoch-1, a.epoch, a.portion.ops, producerEpoch)
	return d.deliverLocked(idle, a, part, a.portion.cost)
}

// deliverLocked queues a Delta, whose ops have that cost, for each peer of an audience. It appends to
// idle the senders that had nothing else to send. The others have been woken for what they had.
func (d *dispatcher) deliverLocked(idle []*sender, a *audience, delta *encodedMessage, cost int) []*sender {
	a.outdateLocked()
	idle = slices.Grow(idle, len(a.backlogs))
	for b := range a.backlogs {
		if wasIdle := d.enqueueLocked(b, delta, opOverhead+cost); wasIdle {
			idle = append(idle, b.sender)
		}
	}
	return idle
}

// opCost returns what an op counts for against Options.BacklogBytes.
func opCost(op *Op) int {
	return opOverhead + len(op.Node.Value.Payload) + len(op.Node.TypeTag) + len(op.Node.Key)
}

func opsCost(ops []Op) (cost int) {
	for i := range ops {
		cost += opCost(&ops[i])
	}
	return cost
}

// enqueueLocked adds a Delta to a backlog, and reports whether that was empty.
// A backlog that would grow too large gives way to a Snapshot.
func (d *dispatcher) enqueueLocked(b *backlog, delta *encodedMessage, cost int) (wasIdle bool) {
	if b.snapshotDue {
		return false // The Snapshot will cover this Delta.
	}
	wasIdle = b.deltas.Len() == 0
	if !wasIdle && b.bytes+cost > d.backlogBytes {
		d.overflows.Add(1)
		b.startOverLocked()
		return false
	}
	b.deltas.Push(delta)
	b.bytes += cost
	return wasIdle
}

// startOverLocked has a Snapshot take the place of the Deltas, and wakes the sender.
func (b *backlog) startOverLocked() {
	if b.snapshotDue || b.audience == nil {
		return
	}
	b.dropDeltasLocked()
	b.snapshotDue = true
	b.sender.wake.Send()
}

func (b *backlog) dropDeltasLocked() {
	b.deltas = fifo.Queue[*encodedMessage]{}
	b.bytes = 0
}

// startOver has a Snapshot take the place of a peer's Deltas.
func (d *dispatcher) startOver(b *backlog) {
	d.mu.Lock()
	defer d.mu.Unlock()
	b.startOverLocked()
}

// resync is startOver for a peer that has asked for a Snapshot.
func (d *dispatcher) resync(b *backlog) {
	d.mu.Lock()
	defer d.mu.Unlock()
	b.startOverLocked()
	b.snapshotAsked = b.snapshotDue
}

// isSnapshotDue reports whether the next take would return an order.
func (d *dispatcher) isSnapshotDue(b *backlog) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return b.snapshotDue
}

// take empties a backlog. If a Snapshot is due, take returns the order for it. Otherwise it
// moves the Deltas to deltas, which must be empty, and whose memory the backlog uses next.
func (d *dispatcher) take(b *backlog, deltas *fifo.Queue[*encodedMessage]) (order snapshotOrder, isSnapshot bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if b.snapshotDue {
		order = snapshotOrder{
			audience:  b.audience,
			backlog:   b,
			asked:     b.snapshotAsked,
			published: d.published,
			changes:   b.audience.changes,
		}
		b.snapshotDue = false
		b.snapshotAsked = false
		return order, true
	}
	*deltas, b.deltas = b.deltas, *deltas
	b.bytes = 0
	return snapshotOrder{}, false
}

// loneDelta returns the Delta of a backlog that has exactly one, or else nil.
func (d *dispatcher) loneDelta(b *backlog) *encodedMessage {
	d.mu.Lock()
	defer d.mu.Unlock()
	return b.loneDeltaLocked()
}

// dropLoneDelta empties a backlog that has nothing but delta, and reports whether it did.
func (d *dispatcher) dropLoneDelta(b *backlog, delta *encodedMessage) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if b.loneDeltaLocked() != delta {
		return false
	}
	b.deltas.Pop()
	b.bytes = 0
	return true
}

func (b *backlog) loneDeltaLocked() *encodedMessage {
	if b.deltas.Len() != 1 {
		return nil
	}
	return b.deltas.At(0)
}

// publishedCount returns how often publish was called.
func (d *dispatcher) publishedCount() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.published
}

// cachedSnapshot returns the current Snapshot of an audience, or nil if it has to be made.
func (d *dispatcher) cachedSnapshot(a *audience) *encodedMessage {
	d.mu.Lock()
	defer d.mu.Unlock()
	return a.snapshot.Value()
}

// cacheSnapshot offers the Snapshot for an order to the rest of its audience, unless that may be out of date.
func (d *dispatcher) cacheSnapshot(order snapshotOrder, snapshot *encodedMessage) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if a := order.audience; a.changes == order.changes {
		a.snapshot = weak.Make(snapshot)
	}
}
