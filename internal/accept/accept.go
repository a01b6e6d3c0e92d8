// Package accept runs the loop that every stream server needs.
package accept

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/backoff"
)

// Loop calls serve in a goroutine for each connection, until ctx or closing ends,
// which gives nil, or ln fails. It then closes ln, and waits for those calls.
func Loop(ctx, closing context.Context, ln net.Listener, log *slog.Logger, serve func(net.Conn)) error {
	var calls sync.WaitGroup
	defer calls.Wait()
	defer ln.Close()
	for _, done := range []context.Context{ctx, closing} {
		defer context.AfterFunc(done, func() { _ = ln.Close() })()
	}
	waits := backoff.Backoff{Min: 5 * time.Millisecond, Max: time.Second}
	for {
		socket, err := ln.Accept()
		switch {
		case err == nil:
			waits.Reset()
			calls.Go(func() { serve(socket) })
		case ctx.Err() != nil || closing.Err() != nil:
			return nil // the listener was closed here
		case !isTemporary(err):
			return err
		default:
			log.Warn("cannot accept a connection", "error", err)
			_ = waits.Wait(ctx)
		}
	}
}

// isTemporary is true of running out of descriptors, as it is for net/http.
func isTemporary(err error) bool {
	var temporary interface{ Temporary() bool }
	return errors.As(err, &temporary) && temporary.Temporary()
}
