package signaling

import (
	"context"
	"fmt"
	"sync"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/wsock"
)

const (
	// outboxMessages is how many messages of the largest size a peer may leave unread.
	outboxMessages = 4

	// These are about what a queued message takes in memory, beside its text, and what
	// each ID in its roster takes.
	messageOverhead = 256
	peerIDSize      = 8
)

// An outbox holds what the server has for one peer, so that no other peer waits for that one.
type outbox struct {
	maxBytes int
	fail     context.CancelCauseFunc // This ends the peer's connection.
	wake     chan struct{}           // This gets a signal for each message that is added.

	// mu guards the fields below. It may be taken with Server.mu held.
	mu    sync.Mutex
	queue []Message
	bytes int
}

func newOutbox(maxMessageBytes int, fail context.CancelCauseFunc) *outbox {
	return &outbox{
		maxBytes: outboxMessages * maxMessageBytes,
		fail:     fail,
		wake:     make(chan struct{}, 1),
	}
}

// memorySize returns about how many bytes m takes in a queue.
func (m *Message) memorySize() int {
	return messageOverhead + len(m.SDP) + len(m.Candidate) + len(m.Payload) + peerIDSize*len(m.peers)
}

// add queues a message, or ends the connection if the outbox is full. It never blocks.
func (o *outbox) add(m Message) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.bytes > o.maxBytes {
		o.fail(fmt.Errorf("the peer has left more than %d bytes unread (four times Options.MaxMessageBytes)", o.maxBytes))
		return
	}

	o.queue = append(o.queue, m)
	o.bytes += m.memorySize()
	select {
	case o.wake <- struct{}{}:
	default: // A signal is waiting already.
	}
}

// take empties the outbox, and returns what was in it.
func (o *outbox) take() []Message {
	o.mu.Lock()
	defer o.mu.Unlock()
	queue := o.queue
	o.queue = nil
	o.bytes = 0
	return queue
}

// writeLoop writes the messages as they are added, until ctx ends or a write fails.
func (o *outbox) writeLoop(ctx context.Context, ws *wsock.Conn) {
	for {
		select {
		case <-o.wake:
		case <-ctx.Done():
			return
		}

		for _, m := range o.take() {
			if err := ws.Write(ctx, websocket.MessageText, fromServer.encode(m)); err != nil {
				return // The reader meets the same fault, once it has read what the peer had sent.
			}
		}
	}
}
