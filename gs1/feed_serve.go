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
	// A client has only short control frames to send, and the log has only frames that passed the feed's limit.
	reading := &ReaderOptions{Format: Detect, MaxPayloadBytes: defaultMaxHeader}
	writing := &WriterOptions{Format: f.opts.Format, MaxPayloadBytes: framing.MaxLen}

	return accept.Loop(ctx, f.closing, ln, f.opts.Logger, func(socket net.Conn) {
		conn := newStreamConn(socket, socket, reading, writing)
		_ = f.ServeConn(ctx, conn) // it logs what is worth knowing
	})
}

// ServeConn serves the feed to one client, until it leaves, ctx ends or the feed
// is closed, and then closes conn. It returns nil if the client said goodbye or
// got every frame of a closed feed, and otherwise what went wrong.
//
// A client whose Conn only sends cannot resume, and is served as new.
func (f *Feed) ServeConn(ctx context.Context, conn Conn) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	unwatch := context.AfterFunc(f.stopped, func() { cancel(errFeedClosed) })
	defer unwatch()

	s := newSubscriber(ctx, f, conn)
	err := f.join()
	if err == nil {
		defer f.leave()
		context.AfterFunc(s.ctx, f.stopServing)
		err = guard.Call("a client's Conn", s.serve)
		if s.brokeOff || errors.Is(err, ErrSilent) {
			f.noteUnserved(err)
		}
	} else if errors.Is(err, ErrLimit) {
		s.refuse(ErrLimit, "the feed has too many clients")
	}
	s.close()

	if errors.Is(err, ErrSilent) || errors.Is(err, ErrLimit) {
		f.noteDropped(err)
	}
	if errors.As(err, new(*guard.PanicError)) {
		f.opts.Logger.Error("gs1: cannot serve a client", "error", err)
	}
	return err
}

// join counts a new client, unless the feed is closing or full.
func (f *Feed) join() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.closing.Err() != nil {
		return errFeedClosed
	}
	if f.stats.Clients >= f.opts.MaxConns {
		return ErrLimit.errorf("the feed has %d clients already (Options.MaxConns)", f.stats.Clients)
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
func (f *Feed) leave() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.stats.Clients--
	f.clientLeft.Broadcast()
}
