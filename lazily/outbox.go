package lazily

import (
	"slices"
	"sync"

	"github.com/triwire/triwire/internal/wake"
)

// keptOpBytes is about what an op of a write that is kept takes in memory, beside its payload.
const keptOpBytes = 128

// An outbox numbers a Replica's writes.
//
// The family's sync driver takes a write only if that leads on from the last one it took, on any
// connection. So the numbers go on across connections, and when a producer says that it is at another
// number, the writes that it has ignored on this connection are numbered from there and sent again.
type outbox struct {
	maxBytes int         // This bounds the writes that are kept, and never changes.
	rewound  wake.Signal // This is sent when there are writes to send again.

	// mu guards the fields below.
	mu     sync.Mutex
	acked  uint64  // The producer is taken to be at this number or later.
	last   uint64  // This is the number of the last write.
	kept   []Delta // These are the latest of this connection's writes after acked.
	bytes  int     // This is the sum of their costs.
	resend bool    // The writes that are kept have to be sent again.
}

// reset lets go of the writes of a connection that has ended. They were sent once, and are not sent again.
func (o *outbox) reset() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.acked = o.last
	o.kept = nil
	o.bytes = 0
	o.resend = false
}

// add numbers a write, and keeps a copy if keepCopy is true. Any in earlier have to be sent first.
func (o *outbox) add(ops []Op, keepCopy bool) (earlier []Delta, write Delta) {
	o.mu.Lock()
	defer o.mu.Unlock()
	earlier = o.takeResendsLocked()
	write = Delta{BaseEpoch: o.last, Epoch: o.last + 1, Ops: ops}
	o.last++
	if !keepCopy {
		return earlier, write
	}

	for o.bytes > o.maxBytes {
		o.dropOldestLocked()
	}
	copied := write
	copied.Ops = slices.Clone(ops)
	for i := range copied.Ops {
		value := &copied.Ops[i].Node.Value
		*value = value.clone()
	}
	o.kept = append(o.kept, copied)
	o.bytes += keptCost(copied)
	return earlier, write
}

// withdraw takes back the last write, which could not be sent.
func (o *outbox) withdraw() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.last == o.acked {
		return
	}
	o.last--
	if n := len(o.kept); n > 0 {
		o.bytes -= keptCost(o.kept[n-1])
		o.kept = slices.Delete(o.kept, n-1, n)
	}
}

// producerIsAt notes the number of the last write that the producer has taken. If it
// has reported a gap, or that number is none of ours, it has ignored the later ones.
func (o *outbox) producerIsAt(number uint64, sawGap bool) {
	o.mu.Lock()
	defer o.mu.Unlock()

	isOurs := o.acked <= number && number <= o.last
	for isOurs && len(o.kept) > 0 && o.kept[0].Epoch <= number {
		o.dropOldestLocked()
	}
	o.acked = number
	// After a gap, writes that already lead on from the producer's number will be taken as they are.
	leadsOn := len(o.kept) > 0 && o.kept[0].BaseEpoch == number
	if isOurs && (!sawGap || leadsOn) {
		return
	}

	o.last = number
	for i := range o.kept {
		o.kept[i].BaseEpoch = o.last
		o.last++
		o.kept[i].Epoch = o.last
	}
	o.resend = true
	o.rewound.Send()
}

// takeResends returns the writes that have to be sent again.
func (o *outbox) takeResends() []Delta {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.takeResendsLocked()
}

func (o *outbox) takeResendsLocked() []Delta {
	if !o.resend {
		return nil
	}
	o.resend = false
	return slices.Clone(o.kept)
}

func (o *outbox) dropOldestLocked() {
	o.bytes -= keptCost(o.kept[0])
	o.kept[0] = Delta{}
	o.kept = o.kept[1:]
}

func keptCost(write Delta) int {
	cost := keptOpBytes
	for i := range write.Ops {
		cost += keptOpBytes + len(write.Ops[i].Node.Value.Payload)
	}
	return cost
}
