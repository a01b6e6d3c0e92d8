package pipestream

import "github.com/triwire/triwire/pipestream/internal/ledger"

// Stats are the figures of a [Conn], or the sums of a [Server]'s.
type Stats struct {
	// Conns is the number of open connections.
	Conns int
	// Handlers is the number of calls of the Handler that are running.
	Handlers int
	// Sent and Received count entities: leaves, parents and results alike.
	Sent, Received Counts
	// Attempts counts what this end's handlers have done at Layer 2.
	Attempts
	// DroppedStatuses counts the calls of [Options.OnStatus] that were left out.
	DroppedStatuses int64
}

// Attempts count the ways in which a Handler's attempt can end, other than for good.
type Attempts struct {
	Retries, Yields, Deferrals int64
	// Redemptions counts the claims that were spent.
	Redemptions int64
}

// Counts are numbers of entities. Open rises and falls; the others only rise.
// Failed has all that did not complete: skipped, abandoned and deferred ones too.
type Counts struct {
	Open, Complete, Failed int64
}

func exportCounts(c ledger.Counts) Counts {
	return Counts{Open: int64(c.Open()), Complete: int64(c.Complete), Failed: int64(c.Failed)}
}

func (c Counts) plus(d Counts) Counts {
	c.Open += d.Open
	c.Complete += d.Complete
	c.Failed += d.Failed
	return c
}

func (s Stats) plus(t Stats) Stats {
	s.Conns += t.Conns
	s.Handlers += t.Handlers
	s.Sent = s.Sent.plus(t.Sent)
	s.Received = s.Received.plus(t.Received)
	s.Retries += t.Retries
	s.Yields += t.Yields
	s.Deferrals += t.Deferrals
	s.Redemptions += t.Redemptions
	s.DroppedStatuses += t.DroppedStatuses
	return s
}
