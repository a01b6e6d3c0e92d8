package gs1

import (
	"context"
	"fmt"
	"net"
)

// Follow follows the feed in this process, as a client with the feed's own options
// would. cursor is as for [Options.Cursor], and ctx bounds only this call. The Follower
// ends once it has every frame of the closed feed, with an error that matches [net.ErrClosed].
//
// It does not count towards [Options.MaxConns], and is not dropped for being slow while the feed is open.
func (f *Feed) Follow(ctx context.Context, cursor string) (*Follower, error) {
	return f.followLocally(ctx, nil, cursor)
}

// followLocally follows a view, or the whole feed if view is nil.
func (f *Feed) followLocally(ctx context.Context, view *View, cursor string) (*Follower, error) {
	opts := *f.opts
	opts.Cursor = cursor
	opts.Raw = false
	opts.RetryFor = 0
	opts.Timeout = noTimeout

	dial := func(ctx context.Context, _ Resume) (Conn, error) {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		return f.dialLocally(ctx, view)
	}
	return NewFollower(ctx, dial, &opts)
}

// dialLocally returns one end of a pipe, whose other end is served with the values of ctx.
func (f *Feed) dialLocally(ctx context.Context, view *View) (Conn, error) {
	if f.closing.Err() != nil {
		return nil, fmt.Errorf("%w: %w", errFeedClosed, ErrRefused)
	}

	near, far := net.Pipe()
	conn := &localConn{Conn: NewConn(near, near, f.opts), served: make(chan struct{})}
	ctx, conn.cancel = context.WithCancel(context.WithoutCancel(ctx))
	go func() {
		defer close(conn.served)
		_ = f.serveConn(ctx, f.newClientConn(far), client{view: view, isLocal: true}) // it logs what is worth knowing
	}()
	return conn, nil
}

// A localConn is a client's end of a pipe to a feed in the same process.
type localConn struct {
	Conn
	cancel context.CancelFunc // ends the serving
	served chan struct{}      // is closed once that has ended
}

func (c *localConn) Close() error {
	c.cancel()
	err := c.Conn.Close()
	<-c.served
	return err
}
