package lazily

import (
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
	members   int    // This counts the backlogs of all audiences.
	published uint64 // This counts the calls of publish.
}

// An audience is the peers that may read the same nodes, and so get the same bytes.
type audience struct {
	read     NodeSet // This never changes.
	backlogs map[*backlog]struct{}
	// snapshot is the current Snapshot, for as long as some peer is being sent it.
	snapshot weak.Pointer[encodedMessage]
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
	asked    bool // The peer sent a ResyncRequest.
}

func newDispatcher(encoder *encoder, backlogBytes int) *dispatcher {
	return &dispatcher{
		encoder:      encoder,
		backlogBytes: backlogBytes,
		audiences:    make(map[NodeSet]*audience),
	}
}

// publish queues a Delta for every peer, or a Snapshot if delta is nil.
// The Producer calls it, perhaps with its own lock held, so it does no more than queue.
func (d *dispatcher) publish(delta *Delta) {
	if delta == nil {
		d.publishReplacement()
		return
	}
	cost := memoryCost(delta)

	d.mu.Lock()
	defer d.mu.Unlock()
	d.published++

	// A peer that had a backlog already has been woken for that.
	idle := make([]*sender, 0, d.members)
	for _, a := range d.audiences {
		a.snapshot = weak.Pointer[encodedMessage]{}
		shared := d.encoder.share(Message{Delta: delta}, a.read)
		for b := range a.backlogs {
			if wasIdle := d.enqueueLocked(b, shared, cost); wasIdle {
				idle = append(idle, b.sender)
			}
		}
	}
	d.fanOutLocked(idle)
}

// publishReplacement makes a Snapshot due to every peer, since the graph was replaced.
func (d *dispatcher) publishReplacement() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.published++
	for _, a := range d.audiences {
		a.snapshot = weak.Pointer[encodedMessage]{}
		for b := range a.backlogs {
			b.startOverLocked()
		}
	}
}

// memoryCost returns what a Delta counts for against Options.BacklogBytes.
func memoryCost(delta *Delta) int {
	cost := opOverhead * (1 + len(delta.Ops))
	for n := range (Message{Delta: delta}).nodes() {
		cost += len(n.Value.Payload) + len(n.TypeTag) + len(n.Key)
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

// join moves a peer to the audience that may read these nodes, and makes a Snapshot due.
// It does nothing for a peer that is in that audience already.
func (d *dispatcher) join(b *backlog, read NodeSet) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if b.audience != nil && b.audience.read == read {
		return
	}
	d.leaveLocked(b)

	a := d.audiences[read]
	if a == nil {
		a = &audience{read: read, backlogs: make(map[*backlog]struct{})}
		d.audiences[read] = a
	}
	a.backlogs[b] = struct{}{}
	d.members++
	b.audience = a
	b.startOverLocked()
}

// leave takes a peer out of its audience, if it has one, and empties its backlog.
func (d *dispatcher) leave(b *backlog) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.leaveLocked(b)
}

func (d *dispatcher) leaveLocked(b *backlog) {
	a := b.audience
	if a == nil {
		return
	}
	delete(a.backlogs, b)
	if len(a.backlogs) == 0 {
		delete(d.audiences, a.read)
	}
	d.members--

	b.audience = nil
	b.dropDeltasLocked()
	b.snapshotDue = false
	b.snapshotAsked = false
}

// isMember reports whether a peer is still in an audience.
func (d *dispatcher) isMember(b *backlog, a *audience) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return b.audience == a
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
		order = snapshotOrder{audience: b.audience, asked: b.snapshotAsked}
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

// cachedSnapshot returns the current Snapshot of an audience, or nil if it has to be made.
// The count is for cacheSnapshot.
func (d *dispatcher) cachedSnapshot(a *audience) (snapshot *encodedMessage, published uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return a.snapshot.Value(), d.published
}

// cacheSnapshot offers a Snapshot to the rest of an audience, unless something was published
// since cachedSnapshot returned that count.
func (d *dispatcher) cacheSnapshot(a *audience, snapshot *encodedMessage, published uint64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if published == d.published {
		a.snapshot = weak.Make(snapshot)
	}
}
