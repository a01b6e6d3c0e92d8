package lazily

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/framing"
)

// batchBytes is how much of a backlog goes in one write.
const batchBytes = 64 << 10

// A sender takes a peer's backlog to its link.
type sender struct {
	*Peer
	arena Arena // or nil

	mu        sync.Mutex // which run holds, except while it waits for work
	epoch     uint64     // that the peer has been sent
	unwritten []byte     // of a frame that sendAtOnce began, with the link's turn
	restUntil time.Time  // before the next Snapshot
}

// startOver has a Snapshot take the place of the backlog. The Server's mutex must be held.
func (p *Peer) startOver() {
	p.backlog = backlog{snapshot: true, asked: p.backlog.asked}
	p.signal()
}

func (p *Peer) signal() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// run sends until the link fails, or it has sent what was due when finishing ended.
func (s *sender) run(finishing context.Context) error {
	ctx := s.link.ctx
	s.mu.Lock() // for good, once it returns
	s.sender.Store(s)
	for {
		if err := s.finishFrame(ctx); err != nil {
			return err
		}
		if err := s.rest(ctx); err != nil {
			return err
		}
		last := finishing.Err() != nil
		s.server.mu.Lock()
		due, audience := s.backlog, s.audience
		s.backlog = backlog{}
		s.server.mu.Unlock()

		var whole bool
		var err error
		if due.snapshot {
			whole, err = s.sendSnapshot(ctx, audience, due.asked)
		} else {
			whole, err = s.sendDeltas(ctx, due.deltas)
		}
		switch {
		case err != nil:
			return err
		case last && whole:
			return ErrClosed
		}
		s.mu.Unlock()
		select {
		case <-s.wake:
		case <-finishing.Done():
		case <-ctx.Done():
		}
		s.mu.Lock()
	}
}

func (s *sender) finishFrame(ctx context.Context) error {
	rest := s.unwritten
	if s.unwritten = nil; rest == nil {
		return context.Cause(ctx)
	}
	return s.link.writeInTurn(ctx, rest)
}

// rest keeps a peer that needs Snapshot after Snapshot from taking more than a tenth of the Producer's time.
func (s *sender) rest(ctx context.Context) error {
	if s.restUntil.IsZero() {
		return nil
	}
	wait := time.Until(s.restUntil)
	s.server.mu.Lock()
	due := s.backlog.snapshot
	s.server.mu.Unlock()
	if wait <= 0 {
		s.restUntil = time.Time{}
	} else if due {
		select {
		case <-time.After(min(wait, s.link.opts.Timeout/2)):
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

// sendSnapshot reports false if the peer's grants changed meanwhile, so that another is due.
func (s *sender) sendSnapshot(ctx context.Context, a *audience, asked bool) (whole bool, _ error) {
	snapshot, took, err := s.server.snapshotFor(ctx, a)
	if err != nil {
		return false, err
	}
	s.server.mu.Lock()
	current := s.audience == a
	s.server.mu.Unlock()
	if s.restUntil = time.Now().Add(9 * took); !current {
		return false, nil
	}

	// A peer that asks may have found its blobs overwritten, and could do so for ever.
	frame, err := s.frame(snapshot, !asked)
	if errors.Is(err, ErrFrameTooLarge) && asked && s.arena != nil {
		frame, err = s.frame(snapshot, true)
	}
	if errors.Is(err, ErrFrameTooLarge) {
		// There is no message for a refusal. The length alone tells the peer not to come back.
		length := frame[:framing.PrefixLen]
		if s.link.opts.NoHandshake { // its limit may be above ours
			length = bytes.Repeat([]byte{0xff}, framing.PrefixLen)
		}
		_ = s.link.write(ctx, length)
	}
	if err != nil {
		return false, err
	}
	s.epoch = snapshot.message().Snapshot.Epoch
	s.server.snapshots.Add(1)
	return true, s.link.write(ctx, frame)
}

// sendDeltas reports false if one was too large, so that a Snapshot is due, which may be smaller.
func (s *sender) sendDeltas(ctx context.Context, deltas []*parcel) (whole bool, _ error) {
	batch := bufpool.Get(0)
	defer batch.Release()
	for i, delta := range deltas {
		deltas[i] = nil
		epoch := delta.message().Delta.Epoch
		if epoch <= s.epoch { // the Snapshot had it
			continue
		}
		frame, err := s.frame(delta, true)
		if errors.Is(err, ErrFrameTooLarge) {
			s.server.mu.Lock()
			defer s.server.mu.Unlock()
			s.startOver()
			return false, nil
		} else if err != nil {
			return false, err
		}
		s.epoch = epoch
		s.server.deltas.Add(1)
		// A reference must not wait, while later blobs overwrite its own.
		direct := len(frame) >= batchBytes || len(deltas) == 1 || s.arena != nil
		if len(batch.B) > 0 && (direct || len(batch.B) >= batchBytes) {
			err, batch.B = s.link.write(ctx, batch.B), batch.B[:0]
		}
		if err == nil && direct {
			err = s.link.write(ctx, frame)
		} else {
			batch.B = append(batch.B, frame...)
		}
		if err != nil {
			return false, err
		}
	}
	if len(batch.B) == 0 {
		return true, nil
	}
	return true, s.link.write(ctx, batch.B)
}

// frame returns the audience's encoding, or the peer's own if that has blobs. It returns one that is too large as well.
func (s *sender) frame(p *parcel, blobs bool) (frame []byte, err error) {
	large := func(n *Node) bool { return len(n.Value.Payload) >= s.link.opts.MinBlobBytes }
	m := p.message()
	if blobs && s.arena != nil && m.anyNode(large) {
		frame, err = s.server.encode(putBlobs(m, s.arena, large))
	} else {
		frame, err = p.frame()
	}
	switch {
	case err != nil:
		return nil, err
	case m.Snapshot != nil:
		return frame, s.link.checkSize("Snapshot", frame)
	}
	return frame, s.link.checkSize("Delta", frame)
}
