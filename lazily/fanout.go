package lazily

import (
	"runtime"
	"slices"
)

// minFanOut is the fewest peers for which it pays to start a goroutine that writes to them all.
const minFanOut = 8

// fanOutLocked has a new Delta sent to the peers that had nothing else to send.
//
// Waking a sender's goroutine costs half as much again as its write. So a few goroutines
// write to all the sockets that have room, and wake only the senders of the others.
func (d *dispatcher) fanOutLocked(idle []*sender) {
	if len(idle) < minFanOut {
		for _, s := range idle {
			s.wake.Send()
		}
		return
	}

	perWriter := max(minFanOut, 1+len(idle)/runtime.GOMAXPROCS(0))
	for senders := range slices.Chunk(idle, perWriter) {
		d.writers.Go(func() { sendOrWake(senders) })
	}
}

// sendOrWake sends each peer its Delta directly, or leaves that to the peer's own goroutine.
func sendOrWake(senders []*sender) {
	for _, s := range senders {
		if done := s.trySend(); !done {
			s.wake.Send()
		}
	}
}

// trySend sends a backlog of one Delta, if that takes no waiting. It reports whether the
// sender's own goroutine is left with nothing to do.
func (s *sender) trySend() (done bool) {
	if !s.link.canWriteDirectly() {
		return false
	}
	if !s.mu.TryLock() {
		return false
	}
	defer s.mu.Unlock()
	if !s.running || s.arena != nil {
		return false
	}

	delta := s.dispatcher.loneDelta(&s.backlog)
	if delta == nil {
		return false
	}
	epoch := delta.producerEpoch
	if epoch <= s.epoch {
		return false
	}
	frame, err := s.inlineFrame(delta)
	if err != nil {
		return false // The sender's goroutine meets the same error, and deals with it.
	}

	result := s.link.tryWrite(frame)
	if result == writeRefused {
		return false
	}

	// The frame is the link's from here on. Should the Delta stay in the backlog,
	// its epoch keeps it from being sent again.
	s.epoch = epoch
	s.sent.deltas.Add(1)
	if result == writeBegun {
		s.needsFlush = true
		return false
	}
	return s.dispatcher.dropLoneDelta(&s.backlog, delta)
}
