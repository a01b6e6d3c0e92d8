package lazily

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/option"
)

// run follows the producer over one connection after another.
func (r *Replica) run(dial Dialer, redial bool) error {
	waits := backoff.Backoff{Min: 50 * time.Millisecond, Max: 5 * time.Second}
	var lost time.Time
	for {
		s := &session{replica: r, writeTurn: make(chan struct{}, 1)}
		began, err := time.Now(), r.opts.guard("the connection", func() error { return s.run(dial) })
		if s.synced {
			if lost = time.Now(); lost.Sub(began) > waits.Min {
				waits.Reset()
			}
		}
		_, mismatch := errors.AsType[*HandshakeError](err)
		switch {
		case lost.IsZero() && hungUp(err):
			return fmt.Errorf("lazily: the producer hung up before its Snapshot, perhaps to refuse this peer: %w", err)
		case lost.IsZero() || !redial || r.ctx.Err() != nil,
			mismatch || errors.Is(err, ErrFrameTooLarge) || errors.Is(err, ErrInvalid) || errors.Is(err, errObserver):
			return err
		case r.opts.RetryFor > 0 && time.Since(lost) > r.opts.RetryFor:
			return fmt.Errorf("lazily: no connection for %v (%w): %w", r.opts.RetryFor, option.Name("Options.RetryFor"), err)
		}
		r.opts.Logger.Warn("lazily: connecting again", "error", err)
		if err := waits.Wait(r.ctx); err != nil {
			return err
		}
	}
}

// A session is one connection of a Replica.
type session struct {
	*link
	replica *Replica
	arena   Arena // or nil
	synced  bool  // it has brought a graph

	writeTurn chan struct{}
	writes    uint64
	wrote     atomic.Bool // a Write has begun
}

var (
	errObserver = errors.New("lazily: Options.OnMessage failed")
	errGap      = errors.New("lazily: a Snapshot is needed (Options.ReconnectOnGap)")
)

func (s *session) run(dial Dialer) error {
	r := s.replica
	ctx, cancel := context.WithTimeoutCause(r.ctx, r.opts.Timeout, fmt.Errorf("%w: no connection in %v (Options.Timeout)", ErrSilent, r.opts.Timeout))
	conn, err := dial(ctx)
	if cancel(); err != nil {
		return err
	}
	s.link = newLink(context.WithoutCancel(r.ctx), conn, r.opts)
	var others sync.WaitGroup
	defer others.Wait()
	defer s.close()
	left := make(chan struct{})
	others.Go(func() {
		defer close(left)
		select {
		case <-r.ctx.Done():
			s.leave()
		case <-s.ctx.Done():
		}
	})
	defer func() {
		if s.arena != nil {
			_ = s.arena.Close()
		}
	}()
	if err := s.greet(); err != nil {
		return err
	}
	s.watch(&others)

	r.update(func() {
		// The producer may have restarted, and be at the same epoch with another graph.
		r.receiver.waiting, r.receiver.requested, r.session = !r.opts.Lenient, false, s
		if s.synced = r.opts.Lenient; s.synced {
			r.stats.Connects++
		}
	})
	defer r.update(func() { r.session = nil })

	err = s.follow()
	s.readEnded(err)
	if r.ctx.Err() != nil {
		<-left
	}
	return err
}

// leave ends the connection of a Replica that has been stopped, once the producer has its writes.
func (s *session) leave() {
	r := s.replica
	if !s.wrote.Load() {
		s.hangUp(context.Cause(r.ctx))
		return
	}
	r.closeErr = s.drain(context.Cause(r.ctx), s.opts.Timeout)
}

func (s *session) greet() error {
	ours := s.opts.handshake()
	if s.opts.SharedMemory != nil {
		if arena, err := s.opts.SharedMemory.Create(ours.peer); err != nil {
			s.opts.Logger.Info("lazily: no shared memory, so values go inline", "error", err)
		} else {
			s.arena, ours.features = arena, []string{featureSharedBlob}
		}
	}
	agreed, err := s.shake(ours)
	if s.arena != nil && !agreed.sharesBlobs() {
		_ = s.arena.Close()
		s.arena = nil
	}
	return err
}

func (s *session) follow() error {
	r := s.replica
	for inStep := time.Now(); ; {
		waiting := r.receiver.Waiting() // only this goroutine changes it
		if waiting && time.Since(inStep) > s.opts.Timeout {
			return fmt.Errorf("%w: it has sent no Snapshot in %v (Options.Timeout)", ErrSilent, s.opts.Timeout)
		}
		m, err := s.recv(waiting, math.MaxInt)
		if !waiting {
			inStep = time.Now()
		}
		var blobs int
		if err == nil && s.arena != nil {
			if blobs, err = getBlobs(m, s.arena); err != nil {
				s.opts.Logger.Info("lazily: a blob was lost, so a Snapshot is needed", "error", err)
			}
		} else if err != nil && !errors.Is(err, ErrUnsupportedOp) {
			return err
		}
		if r.ctx.Err() != nil || m.ResyncRequest != nil || m.OutboxAck != nil {
			continue
		}

		step := s.apply(m, blobs, err != nil)
		if step.Applied && s.opts.OnMessage != nil {
			if err := s.opts.guard("it", func() error { s.opts.OnMessage(m); return nil }); err != nil {
				return fmt.Errorf("%w: %w", errObserver, err)
			}
		}
		if step.Reply != nil {
			// After any other fault, what the producer has already sent is still worth reading.
			if err := s.reply(s.ctx, *step.Reply); err == errGap {
				return err
			}
		}
	}
}

func (s *session) apply(m Message, blobs int, lost bool) (step Step) {
	r := s.replica
	r.update(func() {
		if lost {
			r.receiver.requested = r.receiver.requested && m.Snapshot == nil // this one was the answer
			step = r.receiver.Gap()
		} else {
			step = r.receiver.apply(m)
		}
		switch {
		case step.Applied && m.Snapshot != nil:
			r.stats.Snapshots++
			if r.stats.Blobs += int64(blobs); !s.synced {
				s.synced = true
				r.stats.Connects++
			}
		case step.Applied:
			r.stats.Deltas++
			r.stats.Blobs += int64(blobs)
		case step.Reply != nil:
			r.stats.Gaps++
		}
	})
	return step
}

func (s *session) reply(ctx context.Context, m Message) error {
	if m.ResyncRequest != nil && s.opts.ReconnectOnGap {
		return errGap
	}
	return s.send(ctx, m)
}

// write numbers the Deltas of a connection from 0.
func (s *session) write(ctx context.Context, ops []Op) error {
	select {
	case s.writeTurn <- struct{}{}:
		defer func() { <-s.writeTurn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	s.wrote.Store(true)
	err := s.send(ctx, Message{Delta: &Delta{BaseEpoch: s.writes, Epoch: s.writes + 1, Ops: ops}})
	if err == nil {
		s.writes++
	}
	return err
}
