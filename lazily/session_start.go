package lazily

import "time"

// maxPatience is how long a new connection waits for a producer to speak first, unless Options.Timeout is short.
const maxPatience = 500 * time.Millisecond

// A readiness says which writes a session can take.
type readiness int

const (
	// notReady waits for the producer, which may have given out its IDs anew, or may say how to number writes.
	notReady readiness = iota
	// readyForIDs takes the writes that name no key. The producer may be one that sends no Snapshot.
	readyForIDs
	readyForAll
)

// isWritableLocked reports whether a write can be sent. One that needsGraph has to know which
// nodes its IDs stand for on this connection. The Replica's lock must be held.
func (s *session) isWritableLocked(needsGraph bool) bool {
	if needsGraph {
		return s.readiness == readyForAll
	}
	return s.readiness >= readyForIDs
}

// promptProducer gets a connection going whose producer does not send a Snapshot by itself, as the
// family's sync driver does not.
//
// The first peers of the protocol cannot decode the request. They speak first, and so are not asked.
func (s *session) promptProducer() error {
	r := s.replica
	if !s.sleep(min(s.opts.Timeout/4, maxPatience)) {
		return nil
	}
	if s.opts.Lenient {
		r.makeReady(s, readyForIDs)
	}

	mayAsk := !s.opts.ReconnectOnGap && s.opts.Codec != Binary && !s.agreed.hasOwnCommands()
	for mayAsk && !r.hasApplied(s) {
		// Bytes that are not yet a message may be a large Snapshot, which should not be sent twice.
		isReceiving := s.link.reads.Load() != s.readsHandled.Load()
		if !isReceiving {
			s.askForSnapshot()
			break
		}
		if !s.sleep(maxPatience) {
			return nil
		}
	}

	if s.opts.Lenient && s.sleep(s.opts.Timeout) {
		r.makeReady(s, readyForAll)
	}
	return nil
}

// hasApplied reports whether a message of the session has been applied.
func (r *Replica) hasApplied(s *session) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return s.hasApplied
}

// askForSnapshot sends a ResyncRequest, unless one is on its way already.
func (s *session) askForSnapshot() {
	r := s.replica
	r.mu.Lock()
	isNeeded := r.session == s && !s.hasApplied && !r.receiver.requested
	if isNeeded && r.receiver.waiting {
		r.receiver.requested = true
	}
	request := Message{ResyncRequest: &ResyncRequest{FromEpoch: r.receiver.Epoch()}}
	r.mu.Unlock()

	if isNeeded {
		_ = s.link.send(s.link.ctx, request) // If the connection is broken, the reader meets the same fault.
	}
}

// sleep waits for d, and reports false if the link ends first.
func (s *session) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-s.link.ctx.Done():
		return false
	}
}
