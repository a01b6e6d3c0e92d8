package lazilynats

import (
	"context"
	"encoding/json"
	"io"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/lazily"
)

// maxRemembered is how many replies are kept, for writes that a Relay repeats.
const maxRemembered = 1 << 14

// A writeServer applies the writes that relays send to an Owner, each of them once.
type writeServer struct {
	owner *Owner
	sub   *nats.Subscription

	// mu guards the fields below, and is held while a write is applied.
	mu      sync.Mutex
	replies map[string][]byte  // The key is the write's ID.
	ids     fifo.Queue[string] // These are the keys of replies, oldest first.
}

// serveWrites subscribes to the writes for o.
func serveWrites(o *Owner) (*writeServer, error) {
	s := &writeServer{owner: o, replies: make(map[string][]byte)}
	sub, err := o.channel.JS.Conn().Subscribe(o.channel.writeSubject(o.run), s.handle)
	if err != nil {
		return nil, err
	}
	s.sub = sub
	return s, nil
}

// stop takes no more writes, and waits for one that is being applied.
func (s *writeServer) stop() {
	_ = s.sub.Unsubscribe() // It fails only if the connection is closed or draining.
	s.mu.Lock()
	defer s.mu.Unlock()
}

// handle answers one request. It applies the write unless it remembers having done so.
func (s *writeServer) handle(msg *nats.Msg) {
	s.mu.Lock()
	defer s.mu.Unlock()

	id := msg.Header.Get(headerID)
	reply, isRepeat := s.replies[id]
	if !isRepeat {
		var err error
		reply, err = s.owner.applyWrite(msg)
		if err != nil {
			s.owner.channel.opts.Logger.Warn("lazilynats: a write is dropped", "error", err)
			return
		}
		s.rememberLocked(id, reply)
	}
	_ = msg.Respond(reply) // If the reply is lost, the Relay asks again.
}

func (s *writeServer) rememberLocked(id string, reply []byte) {
	s.replies[id] = reply
	s.ids.Push(id)
	if s.ids.Len() > maxRemembered {
		oldest := s.ids.Pop()
		delete(s.replies, oldest)
	}
}

// applyWrite gives a write to the producer, and returns the encoded writeReply.
func (o *Owner) applyWrite(msg *nats.Msg) ([]byte, error) {
	body, err := io.ReadAll(o.channel.Unpack(o.ctx, msg.Header, msg.Data))
	if err != nil {
		return nil, err
	}
	if o.ctx.Err() != nil {
		return nil, context.Cause(o.ctx)
	}
	cells, err := decodeWrite(body)
	if err != nil {
		return nil, err
	}

	refused, err := o.writeCells(cells)
	if err != nil {
		return nil, err
	}
	after := position{Run: o.run, Count: o.backlog.latestCount()}
	return json.Marshal(writeReply{After: after, Refused: refused})
}

// writeCells calls the producer's Write, and returns a panic in it as an error. The call
// is isolated, since a runtime.Goexit would end the goroutine that delivers every write.
func (o *Owner) writeCells(cells []lazily.Node) ([]refusal, error) {
	var encoded []refusal
	err := guard.Isolate("Producer.Write", func() error {
		refused := o.producer.Write(o.ctx, cells)
		for _, r := range refused[:min(len(refused), maxRefusals)] {
			encoded = append(encoded, encodeRefusal(r))
		}
		return nil
	})
	return encoded, err
}
