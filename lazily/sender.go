package lazily

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/bufpool"
	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/wake"
)

const (
	// batchBytes is how much of a backlog goes in one write.
	batchBytes = 64 << 10

	// restFactor is how many times as long as a Snapshot took its peer waits for the next.
	// A peer that needs one after another so gets at most a tenth of the Producer's time.
	restFactor = 9
)

// sentCounts are the messages that all the senders of a Server have sent.
type sentCounts struct {
	snapshots, deltas atomic.Int64
}

// A sender takes one peer's backlog to its link. It has a goroutine of its own, in run.
// While that one waits for work, another may send in its place, with trySend.
type sender struct {
	// These never change.
	link        *link
	opts        *Options
	dispatcher  *dispatcher
	snapshotter *snapshotter
	sent        *sentCounts
	wake        wake.Signal

	backlog backlog // The dispatcher guards this.
	answers answerQueue

	// mu is held by whoever is sending, and guards the fields below.
	// Only run ever waits for it.
	mu         sync.Mutex
	running    bool                        // run has begun, and has not returned.
	arena      Arena                       // This is nil without shared memory.
	epoch      uint64                      // The peer has been sent everything up to this epoch of the Producer's.
	deltas     fifo.Queue[*encodedMessage] // These were taken from the backlog, and are being sent.
	needsFlush bool                        // trySend has left the link with the end of a frame.
	restUntil  time.Time                   // The next Snapshot waits until then.
}

func newSender(server *Server, l *link) *sender {
	s := &sender{
		link:        l,
		opts:        server.opts,
		dispatcher:  server.dispatcher,
		snapshotter: server.snapshotter,
		sent:        &server.sent,
		wake:        wake.NewSignal(),
	}
	s.backlog.sender = s
	return s
}

// run sends the backlog as it fills, with large values in arena unless that is nil. It returns
// why it cannot go on, or ErrClosed once it has sent what was due when finishing ended.
func (s *sender) run(finishing context.Context, arena Arena) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.arena = arena
	s.running = true
	defer func() { s.running = false }()

	ctx := s.link.ctx
	for {
		if err := s.flushLocked(); err != nil {
			return err
		}
		s.restLocked(ctx)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}

		isLastRound := finishing.Err() != nil
		s.takeAnswersLocked()
		caughtUp, err := s.sendBacklogLocked(ctx)
		if caughtUp && err == nil {
			err = s.sendAnswersLocked(ctx)
		}
		if err != nil {
			return err
		}
		if isLastRound && caughtUp {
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

// flushLocked has the link finish a frame that trySend began.
func (s *sender) flushLocked() error {
	if !s.needsFlush {
		return nil
	}
	s.needsFlush = false
	return s.link.flush()
}

// restLocked delays a Snapshot that is due too soon after the last one.
func (s *sender) restLocked(ctx context.Context) {
	if s.restUntil.IsZero() {
		return
	}
	wait := time.Until(s.restUntil)
	if wait <= 0 {
		s.restUntil = time.Time{}
		return
	}
	if !s.dispatcher.isSnapshotDue(&s.backlog) {
		return
	}

	// The peer waits only Options.Timeout for its Snapshot.
	select {
	case <-time.After(min(wait, s.opts.Timeout/2)):
	case <-ctx.Done():
	}
}

// sendBacklogLocked sends all that is due. It reports false if a Snapshot is due in place of some of that.
func (s *sender) sendBacklogLocked(ctx context.Context) (caughtUp bool, err error) {
	if order, isSnapshot := s.dispatcher.take(&s.backlog, &s.deltas); isSnapshot {
		return s.sendSnapshotLocked(ctx, order)
	}

	err = s.sendDeltasLocked(ctx)
	if errors.Is(err, errDeltaTooLarge) {
		s.deltas = fifo.Queue[*encodedMessage]{}
		s.dispatcher.startOver(&s.backlog)
		return false, nil
	}
	return err == nil, err
}

// sendSnapshotLocked sends a Snapshot. It reports false, and sends nothing, if the peer's
// grants changed while that was made. Another is then due.
func (s *sender) sendSnapshotLocked(ctx context.Context, order snapshotOrder) (sent bool, err error) {
	snapshot, took, err := s.snapshotter.get(ctx, order)
	if err != nil {
		return false, err
	}
	s.restUntil = time.Now().Add(restFactor * took)
	if !s.dispatcher.isMember(&s.backlog, order.audience) {
		return false, nil
	}

	frame, err := s.snapshotFrameLocked(snapshot, order.asked)
	if errors.Is(err, ErrFrameTooLarge) && order.audience.isPrivate() {
		frame, err = s.fittedFrame(snapshot)
	}
	if errors.Is(err, ErrFrameTooLarge) {
		s.announceTooLarge(ctx, frame)
	}
	if err != nil {
		return false, err
	}

	s.epoch = snapshot.producerEpoch
	s.sent.snapshots.Add(1)
	return true, s.link.write(ctx, frame)
}

// snapshotFrameLocked is frameLocked for a Snapshot. A peer that asked for one may have found
// its blobs overwritten, and could do so for ever, so it gets the values inline if they fit.
func (s *sender) snapshotFrameLocked(snapshot *encodedMessage, asked bool) ([]byte, error) {
	if asked {
		frame, err := s.inlineFrame(snapshot)
		if !errors.Is(err, ErrFrameTooLarge) {
			return frame, err
		}
	}
	return s.frameLocked(snapshot)
}

// announceTooLarge sends the length of a Snapshot that is above the limit, and nothing more.
// The protocol has no message for a refusal, but the length tells the peer not to come back.
func (s *sender) announceTooLarge(ctx context.Context, frame []byte) {
	length := frame[:framing.PrefixLen]
	if s.opts.NoHandshake {
		// The peer's limit may be above ours, so it is sent the largest length that there is.
		length = bytes.Repeat([]byte{0xff}, framing.PrefixLen)
	}
	_ = s.link.write(ctx, length) // The connection ends either way.
}

// errDeltaTooLarge says that a Snapshot, which may be smaller, has to take the place of a Delta.
var errDeltaTooLarge = errors.New("lazily: a Delta is too large for the peer")

// sendDeltasLocked empties s.deltas, joining small frames into one write.
func (s *sender) sendDeltasLocked(ctx context.Context) error {
	batch := bufpool.Get(0)
	defer batch.Release()

	// A reference to shared memory must not wait in a batch while later blobs overwrite its own.
	mayBatch := s.deltas.Len() > 1 && s.arena == nil
	for s.deltas.Len() > 0 {
		delta := s.deltas.Pop()
		epoch := delta.producerEpoch
		if epoch <= s.epoch {
			continue // A Snapshot covered this Delta, or trySend sent it.
		}
		frame, err := s.frameLocked(delta)
		if errors.Is(err, ErrFrameTooLarge) {
			return errDeltaTooLarge
		}
		if err != nil {
			return err
		}
		s.epoch = epoch
		s.sent.deltas.Add(1)

		goesAlone := !mayBatch || len(frame) >= batchBytes
		if goesAlone || len(batch.B) >= batchBytes {
			if err := s.writeBatch(ctx, batch); err != nil {
				return err
			}
		}
		if !goesAlone {
			batch.B = append(batch.B, frame...)
			continue
		}
		if err := s.link.write(ctx, frame); err != nil {
			return err
		}
	}
	return s.writeBatch(ctx, batch)
}

// writeBatch writes the frames in batch, if there are any, and empties it.
func (s *sender) writeBatch(ctx context.Context, batch *bufpool.Buffer) error {
	if len(batch.B) == 0 {
		return nil
	}
	err := s.link.write(ctx, batch.B)
	batch.B = batch.B[:0]
	return err
}

// frameLocked returns the frame of a message for this peer. That is the audience's, unless the
// peer has an arena for its large values. With ErrFrameTooLarge, the frame is returned as well.
func (s *sender) frameLocked(shared *encodedMessage) ([]byte, error) {
	isLarge := func(n *Node) bool { return len(n.Value.Payload) >= s.opts.MinBlobBytes }
	m := shared.message()
	if s.arena == nil || !m.anyNode(isLarge) {
		return s.inlineFrame(shared)
	}

	var withBlobs Message
	err := s.opts.call("Arena.Put", func() error {
		withBlobs = putBlobs(m, s.arena, isLarge)
		return nil
	})
	if err != nil {
		return nil, err
	}
	frame, err := shared.encoder.encode(withBlobs)
	if err != nil {
		return nil, err
	}
	return frame, s.checkSize(m, frame)
}

// inlineFrame returns the audience's frame of a message, which has every value in it.
// With ErrFrameTooLarge, the frame is returned as well.
func (s *sender) inlineFrame(shared *encodedMessage) ([]byte, error) {
	frame, err := shared.frame()
	if err != nil {
		return nil, err
	}
	return frame, s.checkSize(shared.message(), frame)
}

// checkSize returns an error if the frame of a Snapshot or Delta is too large for the peer.
func (s *sender) checkSize(m Message, frame []byte) error {
	if m.Snapshot != nil {
		return s.link.checkSize("Snapshot", frame)
	}
	return s.link.checkSize("Delta", frame)
}
