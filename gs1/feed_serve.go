package gs1

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/framing"
)

// Serve serves the feed to each connection of ln, which may be a TLS listener.
// When ctx ends, its clients are disconnected. It returns once they are gone,
// with nil if ctx ended or the feed was closed, and closes ln.
func (f *Feed) Serve(ctx context.Context, ln net.Listener) error {
	var clients sync.WaitGroup
	defer clients.Wait()
	defer ln.Close()
	for _, done := range []context.Context{ctx, f.closing} {
		defer context.AfterFunc(done, func() { _ = ln.Close() })()
	}
	waits := backoff.Backoff{Min: 5 * time.Millisecond, Max: time.Second}
	for {
		socket, err := ln.Accept()
		switch {
		case err == nil:
			waits.Reset()
			// A client has only short control frames to send.
			conn := newStreamConn(socket, socket,
				&ReaderOptions{Format: Detect, MaxPayloadBytes: defaultMaxHeader},
				&WriterOptions{Format: f.opts.Format, MaxPayloadBytes: framing.MaxLen})
			clients.Go(func() { _ = f.ServeConn(ctx, conn) })
		case ctx.Err() != nil || f.closing.Err() != nil:
			return nil // the listener was closed here
		case !isTemporary(err):
			return err
		default:
			f.opts.Logger.Warn("gs1: cannot accept a client", "error", err)
			_ = waits.Wait(ctx)
		}
	}
}

// isTemporary is true of running out of descriptors, as it is for net/http.
func isTemporary(err error) bool {
	var temporary interface{ Temporary() bool }
	return errors.As(err, &temporary) && temporary.Temporary()
}

// ServeConn serves the feed to one client, until it leaves, ctx ends or the feed
// is closed, and then closes conn. It returns nil if the client said goodbye or
// got every frame of a closed feed, and otherwise what went wrong.
//
// A client whose Conn only sends cannot resume, and is served as new.
func (f *Feed) ServeConn(ctx context.Context, conn Conn) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer context.AfterFunc(f.stopped, func() { cancel(errFeedClosed) })()
	s := newSubscriber(ctx, cancel, f, conn)

	err := f.join()
	if err == nil {
		defer f.leave()
		err = s.serve()
	} else if errors.Is(err, ErrLimit) {
		s.refuse(ErrLimit, "the feed has too many clients")
	}
	cancel(nil)
	s.close()

	if errors.Is(err, ErrSilent) || errors.Is(err, ErrLimit) {
		f.mu.Lock()
		f.stats.Dropped++
		f.mu.Unlock()
		f.opts.Logger.Warn("gs1: dropped a client", "cause", err)
	}
	return err
}

func (f *Feed) join() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.closing.Err() != nil:
		return errFeedClosed
	case f.stats.Clients >= f.opts.MaxClients:
		return ErrLimit.errorf("the feed has %d clients already (Options.MaxClients)", f.stats.Clients)
	}
	f.stats.Clients++
	return nil
}

func (f *Feed) leave() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.stats.Clients--
	f.left.notify()
}
