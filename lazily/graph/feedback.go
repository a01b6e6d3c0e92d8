package graph

import "fmt"

// A feedback watches the calls of one runner for those that bring themselves about.
type feedback struct {
	start uint64 // This is the graph's clock when the runner began.

	counts map[*node]int // These are by suspect.
	cut    map[*node]bool
	heard  map[*node]bool // OnError has been told of these nodes.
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
	f.counts[suspect]++
	if f.counts[suspect] <= limit {
		return true, nil
	}

	for cause := c.cause; cause != nil; cause = cause.cause {
		if f.suspect(cause) == suspect {
			f.cut[suspect] = true
			return false, fmt.Errorf("%w in %d rounds, which is Options.MaxFeedback", ErrUnsettled, limit)
		}
	}
	f.counts[suspect] = 0
	return true, nil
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
