package ledger

import "time"

// LongPayload is the most that an end of ours sends without taking turns with
// other streams. Shorter entities go in the order in which they were announced.
const LongPayload = 1 << 20

// minRate is the bytes a second below which a link counts as stalled, not as slow.
// Without it, a peer could excuse any delay by a trickle.
const minRate = 512

// A Direction says whose bytes count as traffic.
type Direction uint8

// The directions, which are bits.
const (
	Inbound Direction = 1 << iota
	Outbound
	BothWays = Inbound | Outbound
)

// A Patience tells whether something that is overdue may only be waiting for its
// turn on a slow link. That is so while the link carries entities, until it has
// carried all that can have been ahead.
type Patience struct {
	seen      int64 // the traffic at the last look
	limit     int64 // the traffic by which the turn must have come
	overtaken bool  // at the last look
}

// NewPatience begins a wait at a count of traffic. Ahead of what is awaited there
// may be so many entities of any size, and so many bytes more.
func NewPatience(traffic int64, entities int, bytes int64) Patience {
	// Long payloads may take half of the link meanwhile, and lost packets as much again.
	const slack = 4
	ahead := int64(entities)*LongPayload + bytes
	return Patience{seen: traffic, limit: traffic + slack*ahead}
}

// Renew reports whether the wait may go on, after it has lasted for waited since the last look.
func (p *Patience) Renew(traffic int64, waited time.Duration) bool {
	carried := traffic - p.seen
	p.seen = traffic
	return float64(carried) >= minRate*waited.Seconds() && traffic < p.limit
}

// RenewInOrder is Renew for a wait in a known order. overtaken says that something
// which was sent later has arrived. Streams that take turns overtake each other
// for a while, so that ends the wait only at the next look.
func (p *Patience) RenewInOrder(traffic int64, waited time.Duration, overtaken bool) bool {
	if p.overtaken {
		return false
	}
	p.overtaken = overtaken
	return p.Renew(traffic, waited)
}

// A Link is what a Ledger asks of the network, to tell a slow peer from one that has stalled.
type Link interface {
	// Traffic returns a count that grows by about the bytes of entities that cross the link.
	Traffic(Direction) int64
	// Writing reports whether some of o's payload has yet to be sent.
	Writing(o *Out) bool
}

// idleLink stands in for a Link that the caller does not give.
type idleLink struct{}

func (idleLink) Traffic(Direction) int64 { return 0 }
func (idleLink) Writing(*Out) bool       { return false }

// Patience begins a wait for something that may be behind all that is open in that direction.
func (l *Ledger) Patience(d Direction) Patience {
	var entities int
	var bytes int64
	if d&Inbound != 0 {
		entities += l.Received.Open()
	}
	if d&Outbound != 0 {
		entities += l.Sent.Open()
		bytes = l.unresolvedBytes
	}
	return NewPatience(l.cfg.Link.Traffic(d), entities, bytes)
}
