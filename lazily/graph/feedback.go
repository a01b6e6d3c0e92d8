package graph

import (
	"fmt"
	"math"
)

const (
	// floodFactor times the limit on rounds is how many calls may wait while effects feed each other.
	floodFactor = 2
	// floodLookBack is how many causes of a call are searched for a loop, once too many calls wait.
	floodLookBack = 64
)

// A feedback watches the calls of one runner for those that bring themselves about.
type feedback struct {
	start uint64 // This is the graph's clock when the runner began.

	counts map[*node]int // These are by suspect.
	cut    map[*node]bool
	heard  map[*node]bool // OnError has been told of these nodes.

	// flooders is nil until a loop has made too many calls wait. It then has the suspects that have fed any since.
	flooders map[*node]bool
}

// suspect returns whom a call is counted against. Nodes that are younger than the runner
// count as one, nil, since a loop may make a new effect for each round.
func (f *feedback) suspect(c *call) *node {
	if c.node.born > f.start {
		return nil
	}
	return c.node
}

// admit reports whether c may be made. With the first call of a node that it refuses, it gives the reason.
//
// Many calls alone are no fault, since one function may set a cell many times. So at
// each limit it looks whether the node is among the causes of its own call.
func (f *feedback) admit(c *call, limit int) (admitted bool, err error) {
	if c.cause == nil {
		return true, nil
	}
	suspect := f.suspect(c)
	if f.cut[suspect] {
		return false, nil
	}
	if f.counts == nil {
		f.counts = make(map[*node]int)
		f.cut = make(map[*node]bool)
	}
	if f.flooders[suspect] {
		f.cut[suspect] = true
		return false, fmt.Errorf("%w: its rounds multiply beyond Options.MaxFeedback", ErrUnsettled)
	}

	f.counts[suspect]++
	if f.counts[suspect] <= limit {
		return true, nil
	}

	if f.isOwnCause(c, math.MaxInt) {
		f.cut[suspect] = true
		return false, fmt.Errorf("%w in %d rounds, which is Options.MaxFeedback", ErrUnsettled, limit)
	}
	f.counts[suspect] = 0
	return true, nil
}

// isOwnCause reports whether a call's suspect is that of one of its nearest causes, up to that many.
func (f *feedback) isOwnCause(c *call, causes int) bool {
	suspect := f.suspect(c)
	for cause := c.cause; cause != nil && causes > 0; cause = cause.cause {
		if f.suspect(cause) == suspect {
			return true
		}
		causes--
	}
	return false
}

// noteFed is told of a call that has asked for others, and of how many then wait.
//
// Where each of many effects feeds all the rest, the calls multiply with each round, and
// would fill the memory long before any one effect has had its limit of them.
func (f *feedback) noteFed(c *call, waiting, limit int) {
	if f.flooders == nil {
		isFlood := waiting/floodFactor > max(limit, defaultMaxFeedback)
		if !isFlood || !f.isOwnCause(c, floodLookBack) {
			return
		}
		f.flooders = make(map[*node]bool)
	}
	f.flooders[f.suspect(c)] = true
}

// isEcho notes an error for OnError, and reports whether OnError itself has raised it, in
// a node of which it has heard already. That is what reading a failed node does.
func (f *feedback) isEcho(c *call) bool {
	raisedByOnError := c.cause != nil && c.cause.f == nil
	if raisedByOnError && f.heard[c.node] {
		return true
	}
	if f.heard == nil {
		f.heard = make(map[*node]bool)
	}
	f.heard[c.node] = true
	return false
}
