package lazily

import (
	"runtime"
	"slices"
)

// minFanOut is the fewest peers for which a goroutine of their own pays.
const minFanOut = 8

// wake has a Delta sent to peers that had nothing else to send. The Server's mutex must be held.
//
// To wake a goroutine for each costs half as much again as the write. So a few
// goroutines write to all whose sockets have room, and wake only the others.
func (s *Server) wake(idle []*Peer) {
	if len(idle) < minFanOut {
		for _, p := range idle {
			p.signal()
		}
		return
	}
	for share := range slices.Chunk(idle, max(minFanOut, 1+len(idle)/runtime.GOMAXPROCS(0))) {
		s.serving.Go(func() {
			for _, p := range share {
				if out := p.sender.Load(); out == nil || !out.sendAtOnce() {
					p.signal()
				}
			}
		})
	}
}

// sendAtOnce sends a lone Delta if that takes no waiting, and reports whether run has nothing left to do.
func (s *sender) sendAtOnce() bool {
	if s.link.tryWrite == nil || s.arena != nil || !s.mu.TryLock() {
		return false
	}
	defer s.mu.Unlock()
	if s.unwritten != nil {
		return false
	}
	delta := s.loneDelta()
	if delta == nil {
		return false
	}
	epoch := delta.message().Delta.Epoch
	frame, err := s.frame(delta, false)
	if err != nil || epoch <= s.epoch || !s.link.takeTurn() {
		return false
	}
	// From here on, run skips the Delta like one that a Snapshot had.
	s.epoch = epoch
	s.server.deltas.Add(1)
	n := s.link.tryWrite(frame)
	s.link.traffic.Sent(n)
	if n < len(frame) {
		s.unwritten = frame[n:]
		return false
	}
	<-s.link.turn
	return s.dropLone(delta)
}

func (s *sender) loneDelta() *parcel {
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	if len(s.backlog.deltas) != 1 {
		return nil
	}
	return s.backlog.deltas[0]
}

// dropLone empties a backlog that has not changed since loneDelta.
func (s *sender) dropLone(delta *parcel) bool {
	s.server.mu.Lock()
	defer s.server.mu.Unlock()
	b := &s.backlog
	if len(b.deltas) != 1 || b.deltas[0] != delta {
		return false
	}
	b.deltas[0], b.deltas, b.bytes = nil, b.deltas[:0], 0
	return true
}
