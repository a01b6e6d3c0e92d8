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
	"github.com/triwire/triwire/internal/guard"
)

// The bounds of the pause after an Accept that failed for a passing reason.
const (
	minPause = 5 * time.Millisecond
	maxPause = time.Second
)

// Loop calls serve in a goroutine for each connection of ln. It returns nil once
// ctx or closing ends, and the error if ln fails. Before it returns, it closes ln
// and waits for the calls of serve.
func Loop(ctx, closing context.Context, ln net.Listener, log *slog.Logger, serve func(net.Conn)) error {
	var calls sync.WaitGroup
	defer calls.Wait()
	defer ln.Close()

	// Only closing the listener ends an Accept.
	interrupt := func() { _ = guard.Call("the listener", ln.Close) }
	unwatchCtx := context.AfterFunc(ctx, interrupt)
	defer unwatchCtx()
	unwatchClosing := context.AfterFunc(closing, interrupt)
	defer unwatchClosing()

	pauses := backoff.Backoff{Min: minPause, Max: maxPause}
	for {
		socket, err := ln.Accept()
		switch {
		case err == nil:
			pauses.Reset()
			calls.Go(func() { serve(socket) })
		case ctx.Err() != nil || closing.Err() != nil:
			return nil // the error comes from interrupt
		case !isTemporary(err):
			return err
		default:
			log.Warn("cannot accept a connection", "error", err)
			_ = pauses.Wait(ctx) // if ctx has ended, the next Accept fails
		}
	}
}

// isTemporary reports whether err will pass, as a lack of descriptors does. It is the test that net/http makes.
func isTemporary(err error) bool {
	var temporary interface{ Temporary() bool }
	return errors.As(err, &temporary) && temporary.Temporary()
}
