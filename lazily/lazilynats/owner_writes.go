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

// A writeServer applies the writes and calls that relays send to an Owner, each of them once.
type writeServer struct {
	owner      *Owner
	sub        *nats.Subscription
	goroutines sync.WaitGroup // These run calls, or wait for them.

	// mu guards the fields below, and is held while a write is applied.
	mu       sync.Mutex
	stopped  bool
	replies  map[string]writeReply   // The key is the request's ID.
	ids      fifo.Queue[string]      // These are the keys of replies, oldest first.
	answered uint64                  // This counts the replies that were ever remembered.
	running  map[string]*runningCall // The key is the request's ID.
}

// serveWrites subscribes to the writes for o.
func serveWrites(ctx context.Context, o *Owner) (*writeServer, error) {
	s := &writeServer{owner: o, replies: make(map[string]writeReply), running: make(map[string]*runningCall)}
	sub, err := o.channel.Subscribe(ctx, o.channel.writeSubject(o.run), s.handle)
	if err != nil {
		return nil, err
	}
	s.sub = sub
	return s, nil
}

// stop takes no more requests, and waits for those that are being applied.
func (s *writeServer) stop() {
	_ = s.sub.Unsubscribe() // It fails only if the connection is closed or draining.
	s.mu.Lock()
	s.stopped = true
	s.mu.Unlock()
	s.goroutines.Wait()
}

// handle answers one request. It applies that unless it remembers having done so.
func (s *writeServer) handle(msg *nats.Msg) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopped {
		return
	}
	if err := s.handleLocked(msg); err != nil {
		s.owner.channel.opts.Logger.Warn("lazilynats: a write is dropped", "error", err)
	}
}

func (s *writeServer) handleLocked(msg *nats.Msg) error {
	id := msg.Header.Get(headerID)
	if reply, isRepeat := s.replies[id]; isRepeat {
		respond(msg, reply)
		return nil
	}
	if msg.Header.Get(headerCall) != "" {
		return s.handleCallLocked(id, msg)
	}

	reply, err := s.owner.applyWrite(msg)
	if err != nil {
		return err
	}
	reply = s.rememberLocked(id, reply)
	respond(msg, reply)
	return nil
}

// respond sends a reply. If that is lost, the Relay asks again.
func respond(msg *nats.Msg, reply writeReply) {
	if text, err := json.Marshal(reply); err == nil {
		_ = msg.Respond(text)
	}
}

// rememberLocked keeps a reply for a request that is repeated, and returns it with its number.
func (s *writeServer) rememberLocked(id string, reply writeReply) writeReply {
	s.answered++
	reply.Answered = s.answered
	s.replies[id] = reply
	s.ids.Push(id)
	if s.ids.Len() > maxRemembered {
		oldest := s.ids.Pop()
		delete(s.replies, oldest)
	}
	return reply
}

// applyWrite gives a write to the producer.
func (o *Owner) applyWrite(msg *nats.Msg) (writeReply, error) {
	body, err := io.ReadAll(o.channel.Unpack(o.ctx, msg.Header, msg.Data))
	if err != nil {
		return writeReply{}, err
	}
	if o.ctx.Err() != nil {
		return writeReply{}, context.Cause(o.ctx)
	}
	cells, err := decodeWrite(body)
	if err != nil {
		return writeReply{}, err
	}
	if len(cells) == 0 {
		return o.reply(nil), nil
	}

	refused, err := o.writeCells(withSender(o.ctx, msg.Header), cells)
	if err != nil {
		return writeReply{}, err
	}
	reply := o.reply(nil)
	reply.Refused = refused
	return reply, nil
}

// writeCells calls the producer's Write, and returns a panic in it as an error. The call
// is isolated, since a runtime.Goexit would end the goroutine that delivers every write.
func (o *Owner) writeCells(ctx context.Context, cells []lazily.Node) ([]refusal, error) {
	var encoded []refusal
	err := guard.Isolate("Producer.Write", func() error {
		refused := o.producer.Write(ctx, cells)
		for _, r := range refused[:min(len(refused), maxRefusals)] {
			encoded = append(encoded, encodeRefusal(r))
		}
		return nil
	})
	return encoded, err
}
