package signaling

import (
	"context"
	"fmt"
	"sync"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/wsock"
)

// An outbox holds what the server has for one peer, so that no other waits for it.
type outbox struct {
	limit int
	fail  context.CancelCauseFunc
	wake  chan struct{}

	mu    sync.Mutex
	queue []Message
	bytes int
}

func (m *Message) cost() int {
	return 256 + len(m.SDP) + len(m.Candidate) + len(m.Payload) + 8*len(m.peers)
}

func (o *outbox) add(m Message) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.bytes > o.limit {
		o.fail(fmt.Errorf("the peer has left more than %d bytes unread (four times Options.MaxMessageBytes)", o.limit))
		return
	}
	o.queue, o.bytes = append(o.queue, m), o.bytes+m.cost()
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

func (o *outbox) run(ctx context.Context, ws *wsock.Conn) {
	for {
		select {
		case <-o.wake:
		case <-ctx.Done():
			return
		}
		o.mu.Lock()
		queue := o.queue
		o.queue, o.bytes = nil, 0
		o.mu.Unlock()
		for _, m := range queue {
			if ws.Write(ctx, websocket.MessageText, fromServer.encode(m)) != nil {
				return // the reader meets the same fault, after what the peer had sent
			}
		}
	}
}
