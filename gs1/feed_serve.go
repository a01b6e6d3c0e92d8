package gs1

import (
	"context"
	"errors"
	"net"

	"github.com/triwire/triwire/internal/accept"
	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/guard"
)

// Serve serves the feed to each connection of ln, which may be a TLS listener.
// When ctx ends, its clients are disconnected. It returns once they are gone,
// with nil if ctx ended or the feed was closed, and closes ln.
func (f *Feed) Serve(ctx context.Context, ln net.Listener) error {
	return accept.Loop(ctx, f.closing, ln, f.opts.Logger, func(socket net.Conn) {
		_ = f.ServeConn(ctx, f.newClientConn(socket)) // it logs what is worth knowing
	})
}

// newClientConn returns the feed's end of a client's socket.
func (f *Feed) newClientConn(socket net.Conn) Conn {
	// A client has only short frames to send, and the log has only frames that passed the feed's limit.
	reading := &ReaderOptions{Format: Detect, MaxPayloadBytes: maxClientPayload}
	writing := &WriterOptions{Format: f.opts.Format, MaxPayloadBytes: framing.MaxLen}
	return newStreamConn(socket, socket, reading, writing)
}

// maxClientPayload is the largest payload that a feed takes from a client.
const maxClientPayload = 64 << 10

// ServeConn serves the feed to one client, until it leaves, ctx ends or the feed
// is closed, and then closes conn. It returns nil if the client said goodbye or
// got every frame of a closed feed, and otherwise what went wrong.
//
// A client whose Conn only sends cannot resume, and is served as new. The frames
// of a Conn that only receives go to [Options.OnFrame], up to the first that is refused.
func (f *Feed) ServeConn(ctx context.Context, conn Conn) error {
	return f.serveConn(ctx, conn, client{})
}

// A client says whom a connection is served to.
type client struct {
	view    *View // nil if the client may see every SID
	isLocal bool  // the client is the application itself, which can neither vanish nor be one too many
}

// serveConn serves a client, unless the feed is closing or full.
func (f *Feed) serveConn(ctx context.Context, conn Conn, who client) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	unwatch := context.AfterFunc(f.stopped, func() { cancel(errFeedClosed) })
	defer unwatch()

	if traits := conn.Traits(); traits.CanRecv && !traits.CanSend {
		defer conn.Close()
		return f.takeAll(ctx, who.view, conn)
	}

	err := f.join(who)
	if err == nil {
		defer f.leave(who)
		err = f.serveJoined(ctx, conn, who)
	} else {
		f.turnAway(ctx, conn, err)
	}

	if errors.Is(err, ErrSilent) || errors.Is(err, ErrLimit) {
		f.noteDropped(err)
	}
	if errors.As(err, new(*guard.PanicError)) {
		f.opts.Logger.Error("gs1: cannot serve a client", "error", err)
	}
	return err
}

// serveJoined serves a client that the feed has counted.
func (f *Feed) serveJoined(ctx context.Context, conn Conn, who client) error {
	if request, ok := conn.(connRequest); ok {
		accepted, err := request.Accept()
		if err != nil {
			f.stopServing()
			return err
		}
		conn = accepted
	}

	s := newSubscriber(ctx, f, conn, who)
	defer s.close()
	context.AfterFunc(s.ctx, f.stopServing)
	err := guard.Call("a client's Conn", s.serve)
	if s.brokeOff || errors.Is(err, ErrSilent) {
		f.noteUnserved(err)
	}
	return err
}

// turnAway closes the connection of a client that could not join.
func (f *Feed) turnAway(ctx context.Context, conn Conn, cause error) {
	if _, ok := conn.(connRequest); ok {
		return // the transport has a way of its own to say no
	}
	s := newSubscriber(ctx, f, conn, client{view: f.View("")})
	defer s.close()
	if errors.Is(cause, ErrLimit) {
		s.refuse(ErrLimit, "the feed has too many clients")
	}
}

// join counts a new client, unless the feed is closing or full.
func (f *Feed) join(who client) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closing.Err() != nil {
		return errFeedClosed
	}
	if !who.isLocal {
		if f.remote >= f.opts.MaxConns {
			return ErrLimit.errorf("the feed has %d clients already (Options.MaxConns)", f.remote)
		}
		f.remote++
	}
	f.stats.Clients++
	f.served++
	return nil
}

// stopServing notes that a client is being disconnected. It has yet to leave,
// which a write that cannot be interrupted may keep it from.
func (f *Feed) stopServing() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.served--
	f.clientLeft.Broadcast()
}

// noteUnserved keeps for Close why a client did not get every frame.
func (f *Feed) noteUnserved(cause error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closing.Err() == nil {
		return
	}
	f.unserved++
	if f.unservedCause == nil {
		f.unservedCause = cause
	}
}

// noteDropped counts and logs a client that was silent, did not read, or was one too many.
func (f *Feed) noteDropped(cause error) {
	f.mu.Lock()
	f.stats.Dropped++
	f.mu.Unlock()

	f.opts.Logger.Warn("gs1: dropped a client", "cause", cause)
}

// leave notes that a client which joined has gone.
func (f *Feed) leave(who client) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if !who.isLocal {
		f.remote--
	}
	f.stats.Clients--
	f.clientLeft.Broadcast()
}
