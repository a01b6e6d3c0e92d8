package signaling

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/wsock"
	"github.com/triwire/triwire/lazily"
)

// A Client is one peer of a session. It is safe for concurrent use. Keep calling
// [Client.Recv]: a Client that leaves many messages waiting is taken for dead.
type Client struct {
	ws      *wsock.Conn
	limit   int
	peers   []lazily.PeerID
	inbox   chan Message
	ctx     context.Context // ends with the connection
	fail    context.CancelCauseFunc
	running sync.WaitGroup
}

// Join connects to a URL such as wss://host/session/room, and joins as id.
// A refusal is an [*Error]. ctx bounds only this call.
func Join(ctx context.Context, url string, id lazily.PeerID, opts *Options) (*Client, error) {
	o := opts.withDefaults()
	ctx, cancel := context.WithTimeout(ctx, o.Timeout)
	defer cancel()
	ws, _, err := wsock.Dial(ctx, url, o.Client, o.Header)
	if err != nil {
		return nil, fmt.Errorf("signaling: %w", err)
	}
	c := &Client{ws: ws, limit: o.MaxMessageBytes, inbox: make(chan Message, 16)}
	c.ctx, c.fail = context.WithCancelCause(context.Background())
	c.running.Go(func() { keepAlive(c.ctx, c.fail, ws, o.Timeout) })
	c.running.Go(func() {
		defer close(c.inbox)
		c.fail(c.receive())
	})

	var welcome Message
	if err = c.Send(ctx, Message{Type: typeJoin, Peer: id}); err == nil {
		welcome, err = c.Recv(ctx)
	}
	if err == nil && (welcome.Type != typeWelcome || welcome.Peer != id) {
		err = fmt.Errorf("signaling: the server answers a join with %s", welcome.Type)
	}
	if err != nil {
		return nil, cmp.Or(err, c.Close())
	}
	c.peers = welcome.peers
	return c, nil
}

func (c *Client) receive() error {
	for {
		b, err := read(c.ws, c.limit+64) // a "from" may be longer than its "to" was
		if wsock.ClosedCleanly(err) {
			return io.EOF
		} else if err != nil {
			return err
		}
		m, err := fromServer.decode(b)
		if err != nil {
			return fmt.Errorf("signaling: a message of the server's: %w", err)
		}
		select {
		case c.inbox <- m:
		case <-c.ctx.Done():
			return context.Cause(c.ctx)
		}
	}
}

// Peers returns the others that were there when the Client joined, in ascending order.
func (c *Client) Peers() []lazily.PeerID { return slices.Clone(c.peers) }

// Send sends a message To a peer. If the server refuses it, Recv says so.
// If ctx ends in the middle, so does the connection.
func (c *Client) Send(ctx context.Context, m Message) error {
	if err := fromClient.check(m); err != nil {
		return fmt.Errorf("signaling: %w", err)
	}
	b := fromClient.encode(m)
	if len(b) > c.limit {
		return fmt.Errorf("signaling: the message has %d bytes, above the limit of %d (Options.MaxMessageBytes)", len(b), c.limit)
	}
	return c.ws.Write(ctx, websocket.MessageText, b)
}

// Recv returns the next message. After an [*Error], or the end of ctx, it can be called again.
func (c *Client) Recv(ctx context.Context) (Message, error) {
	select {
	case m, ok := <-c.inbox:
		if !ok {
			return m, context.Cause(c.ctx)
		} else if m.Type == typeError {
			return Message{}, &m.refusal
		}
		return m, nil
	case <-ctx.Done():
		return Message{}, context.Cause(ctx)
	}
}

// Close leaves the session. It may be called more than once, and always returns nil.
func (c *Client) Close() error {
	defer time.AfterFunc(time.Second, c.ws.Abort).Stop()
	_ = c.ws.Close(websocket.StatusNormalClosure, "") // fails if the server has gone first
	c.fail(lazily.ErrClosed)
	c.running.Wait()
	return nil
}
