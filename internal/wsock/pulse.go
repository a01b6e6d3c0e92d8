package wsock

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

type pulse struct{ heard atomic.Bool }

// Heard is for a reader to say that bytes have come, since a pong may be behind many more.
func (p *pulse) Heard() { p.heard.Store(true) }

func (p *pulse) onPong(context.Context, []byte) { p.Heard() }

func (p *pulse) onPing(context.Context, []byte) bool {
	p.Heard()
	return true
}

// KeepAlive pings until ctx ends. If nothing is heard for timeout, it returns false.
// Pongs are heard only while the connection is being read.
func (c *Conn) KeepAlive(ctx context.Context, timeout time.Duration) (alive bool) {
	const beats = 4
	var pings sync.WaitGroup
	defer pings.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	tick := time.NewTicker(max(timeout/beats, time.Millisecond))
	defer tick.Stop()
	for missed := 0; missed < beats; {
		select {
		case <-ctx.Done():
			return true
		case <-tick.C:
		}
		if missed++; c.heard.Swap(false) {
			missed = 0
		}
		pings.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, timeout)
			defer cancel()
			_ = c.Ping(ctx) // the pong is what counts
		})
	}
	return false
}
