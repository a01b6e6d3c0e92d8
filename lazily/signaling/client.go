package signaling

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/coder/websocket"

	"github.com/triwire/triwire/internal/wsock"
	"github.com/triwire/triwire/lazily"
)

const (
	// inboxSize is how many messages a Client reads ahead of Recv.
	inboxSize = 16

	// forwardingSlack is how much a message may grow at the server, which replaces its
	// "to" with a "from".
	forwardingSlack = 64
)

// A Client is one peer of a session. It is safe for concurrent use. Keep calling
// [Client.Recv]: a Client that leaves many messages waiting is taken for dead.
type Client struct {
	socket *socket
	opts   Options
	peers  []lazily.PeerID
	inbox  chan Message // This is closed after the socket's ctx has ended.

	closeCalled atomic.Bool
	closing     chan struct{} // This is closed when Close begins.
	reading     sync.WaitGroup
}

// Join connects to a URL such as wss://host/session/room, and joins as id.
// A refusal is an [*Error], or after a status of 401 or 403 matches [lazily.ErrDenied].
// ctx bounds only this call.
func Join(ctx context.Context, url string, id lazily.PeerID, opts *Options) (*Client, error) {
	o := opts.withDefaults()
	ctx, cancel := context.WithTimeout(ctx, o.Timeout)
	defer cancel()
	ws, status, err := wsock.Dial(ctx, url, o.Client, o.Header)
	if wsock.IsDenial(status) {
		return nil, fmt.Errorf("signaling: %w: %w", lazily.ErrDenied, err)
	}
	if err != nil {
		return nil, fmt.Errorf("signaling: %w", err)
	}

	c := &Client{
		socket:  newSocket(ws, o.MaxMessageBytes+forwardingSlack, o.Timeout),
		opts:    o,
		inbox:   make(chan Message, inboxSize),
		closing: make(chan struct{}),
	}
	c.reading.Go(c.readLoop)

	if err := c.join(ctx, id); err != nil {
		c.close(ctx)
		return nil, err
	}
	return c, nil
}

// join asks to be the peer id, and waits for the server's welcome.
func (c *Client) join(ctx context.Context, id lazily.PeerID) error {
	if err := c.Send(ctx, Message{Type: typeJoin, Peer: id}); err != nil {
		return err
	}
	answer, err := c.Recv(ctx)
	if err != nil {
		return err
	}
	if answer.Type != typeWelcome || answer.Peer != id {
		return fmt.Errorf("signaling: the server answers a join with %s", answer.Type)
	}
	c.peers = answer.peers
	return nil
}

// readLoop fills the inbox until the connection ends.
func (c *Client) readLoop() {
	defer close(c.inbox)
	for {
		b, err := c.socket.read()
		if err != nil {
			return
		}
		if c.closeCalled.Load() {
			continue // Nobody may be calling Recv, and the server's goodbye is behind this message.
		}
		m, err := fromServer.decode(b)
		if err != nil {
			c.socket.fail(fmt.Errorf("signaling: a message of the server's: %w", err))
			return
		}

		select {
		case c.inbox <- m:
		case <-c.closing:
		case <-c.socket.ctx.Done():
			return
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
	if limit := c.opts.MaxMessageBytes; len(b) > limit {
		return fmt.Errorf("signaling: the message has %d bytes, above the limit of %d (Options.MaxMessageBytes)", len(b), limit)
	}
	return c.socket.write(ctx, b)
}

// Recv returns the next message. After an [*Error], or the end of ctx, it can be called again.
func (c *Client) Recv(ctx context.Context) (Message, error) {
	select {
	case m, ok := <-c.inbox:
		if !ok {
			return Message{}, context.Cause(c.socket.ctx)
		}
		if m.Type == typeError {
			return Message{}, &m.refusal
		}
		return m, nil
	case <-ctx.Done():
		return Message{}, context.Cause(ctx)
	}
}

// Close leaves the session. It first waits until the server has all that was sent, unless
// the server takes nothing for [Options.Timeout]. It may be called more than once, and
// always returns nil.
func (c *Client) Close() error {
	c.close(context.Background())
	return nil
}

// close is Close with a ctx that can cut the wait short.
func (c *Client) close(ctx context.Context) {
	if isFirst := c.closeCalled.CompareAndSwap(false, true); isFirst {
		close(c.closing)
		_ = c.socket.drain(ctx, websocket.StatusNormalClosure) // It fails if the server has gone or stalled.
		c.socket.close()
	}
	c.reading.Wait()
}
