package signaling

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/wake"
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
	socket   *socket
	maxBytes int
	wake     wake.Signal   // This gets a signal for each change to the fields under mu.
	done     chan struct{} // This is closed when writeLoop returns.
	written  atomic.Int64  // This many messages have been written.

	// mu guards the fields below. It may be taken with Server.mu held.
	mu     sync.Mutex
	queue  []Message
	bytes  int
	sealed bool // The outbox takes no more messages.
}

func newOutbox(s *socket, maxMessageBytes int) *outbox {
	return &outbox{
		socket:   s,
		maxBytes: outboxMessages * maxMessageBytes,
		wake:     wake.NewSignal(),
		done:     make(chan struct{}),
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
	if o.sealed {
		return
	}
	if o.bytes > o.maxBytes {
		o.socket.fail(fmt.Errorf("the peer has left more than %d bytes unread (four times Options.MaxMessageBytes)", o.maxBytes))
		return
	}

	o.queue = append(o.queue, m)
	o.bytes += m.memorySize()
	o.wake.Send()
}

// take empties the outbox. It returns what was in it, and whether that is the last.
func (o *outbox) take() (queue []Message, last bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	queue = o.queue
	o.queue = nil
	o.bytes = 0
	return queue, o.sealed
}

// writeLoop writes the messages as they are added. It returns once the connection has
// ended, or the outbox is sealed and empty.
func (o *outbox) writeLoop() {
	defer close(o.done)
	ctx := o.socket.ctx
	for {
		select {
		case <-o.wake:
		case <-ctx.Done():
			return
		}

		queue, last := o.take()
		for _, m := range queue {
			if err := o.socket.write(ctx, fromServer.encode(m)); err != nil {
				return // The reader meets the same fault, once it has read what the peer had sent.
			}
			o.written.Add(1)
		}
		if last {
			return
		}
	}
}

// flush seals the outbox, and waits until its messages are written, for as long as bytes move.
func (o *outbox) flush() error {
	o.mu.Lock()
	o.sealed = true
	o.mu.Unlock()
	o.wake.Send()

	// A large message counts as written only at its end, and until then the backlog shows progress.
	progress := func() int64 {
		backlog, _ := o.socket.ws.Unacknowledged()
		return o.written.Load() - int64(backlog)
	}
	return graceful.Wait(context.Background(), o.done, o.socket.timeout, progress)
}
