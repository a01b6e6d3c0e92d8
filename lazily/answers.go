package lazily

import (
	"context"
	"strings"
	"sync"

	"github.com/triwire/triwire/internal/wake"
)

// maxUnsentReceipts is how many receipts a peer may be owed before its commands have to wait.
const maxUnsentReceipts = 256

// An answerQueue has what a Server owes a peer for its commands and writes.
//
// An answer has to follow the Delta that its cause published. That Delta is in the peer's backlog by the
// time the answer is queued. So the sender takes the answers first, then sends the backlog, and then them.
type answerQueue struct {
	mu      sync.Mutex
	queued  answers
	hasRoom wake.Event

	taken answers // These wait for the backlog. The sender's lock guards them.
}

// answers are receipts, and the acknowledgement of writes.
type answers struct {
	receipts []receipt
	ack      uint64 // This is the epoch of the last write, or 0.
}

// sendReceipt queues a receipt, once there is room. It fails only if the link ends.
func (s *sender) sendReceipt(r receipt) error {
	q := &s.answers
	q.mu.Lock()
	defer q.mu.Unlock()

	hasRoom := func() bool { return len(q.queued.receipts) < maxUnsentReceipts }
	if err := q.hasRoom.WaitUntil(s.link.ctx, &q.mu, hasRoom); err != nil {
		return err
	}
	q.queued.receipts = append(q.queued.receipts, r)
	s.wake.Send()
	return nil
}

// sendAck queues an OutboxAck, in place of one that is still queued.
func (s *sender) sendAck(epoch uint64) {
	q := &s.answers
	q.mu.Lock()
	defer q.mu.Unlock()
	q.queued.ack = max(q.queued.ack, epoch)
	s.wake.Send()
}

// takeAnswersLocked takes the answers that the next backlog covers, unless some are still waiting to be sent.
func (s *sender) takeAnswersLocked() {
	q := &s.answers
	q.mu.Lock()
	defer q.mu.Unlock()

	q.taken.ack = max(q.taken.ack, q.queued.ack)
	q.queued.ack = 0
	if len(q.taken.receipts) > maxUnsentReceipts {
		s.wake.Send() // The rest need another round.
		return
	}
	q.taken.receipts = append(q.taken.receipts, q.queued.receipts...)
	q.queued.receipts = nil
	q.hasRoom.Broadcast()
}

// sendAnswersLocked sends the answers that were taken. The backlog has to have been sent since.
func (s *sender) sendAnswersLocked(ctx context.Context) error {
	taken := s.answers.taken
	s.answers.taken = answers{}

	if taken.ack != 0 {
		if err := s.link.send(ctx, Message{OutboxAck: &OutboxAck{ThroughEpoch: taken.ack}}); err != nil {
			return err
		}
	}
	if len(taken.receipts) == 0 {
		return nil
	}

	var frames []byte
	for _, r := range taken.receipts {
		frame, err := s.link.receiptFrame(r)
		if err != nil {
			return err
		}
		frames = append(frames, frame...)
	}
	return s.link.write(ctx, frames)
}

// receiptFrame returns the frame of one receipt. If that is too large for the peer, the reason loses its words.
func (l *link) receiptFrame(r receipt) ([]byte, error) {
	frame := commandFrame{receipts: []receipt{r}}.encode(l.opts.Codec)
	if l.checkSize("receipt", frame) == nil {
		return frame, nil
	}
	r.reason, _, _ = strings.Cut(r.reason, ":")
	frame = commandFrame{receipts: []receipt{r}}.encode(l.opts.Codec)
	return frame, l.checkSize("receipt", frame)
}
