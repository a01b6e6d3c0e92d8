package graceful

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/triwire/triwire/internal/guard"
)

const (
	// Linger is how long a peer that has acknowledged everything gets to hang up.
	// It is also the patience for a peer that is owed no more than a goodbye.
	Linger = time.Second

	// SmallBacklog is the most bytes that count as the tail of a transfer. A
	// peer that leaves once it has what it came for may leave so many behind.
	SmallBacklog = 32 << 10

	// A backlog gives no signal when it shrinks, so it is sampled at growing intervals.
	minPoll = time.Millisecond
	maxPoll = 250 * time.Millisecond
)

var (
	// ErrBroken means that the connection ended in the middle of a transfer.
	ErrBroken = errors.New("the connection ended before the peer had what was sent to it")
	// ErrLeft means that the connection ended with at most SmallBacklog unacknowledged.
	ErrLeft = errors.New("the peer left before it acknowledged the last bytes")
)

// A Closing is a connection to which everything has been written.
type Closing struct {
	// Conn is searched with [Find] for the optional interfaces of this package.
	Conn any
	// Traffic is the record of Conn's use.
	Traffic *Traffic
	// Input ends when the caller's reading of Conn does, which has to go on
	// meanwhile. Its cause is io.EOF if that was in good order. It is nil for a
	// connection that is not read.
	Input context.Context
	// Patience is how long nothing may move.
	Patience time.Duration
}

// Drain ends the output, and waits until the peer has all of it. The caller then
// closes the connection. To close sooner would lose bytes: the peer's next
// write draws a reset, which empties every buffer on the way.
//
// Drain returns nil once the peer has hung up and nothing is unacknowledged. A
// peer that does not hang up is taken to have everything once all is acknowledged,
// a link of 128 kbit/s would have carried it on from a proxy, and [Linger] has passed.
//
// Progress is a shrinking backlog. Where there is none to see, it is anything
// that the peer sends, but only for as long as that slow link would take. Drain
// returns [ErrStalled] after Patience without progress, [ErrBroken] or [ErrLeft]
// if the connection ends early, and the cause of ctx if that ends.
func (c Closing) Drain(ctx context.Context) error {
	if drainer, ok := Find[Drainer](c.Conn); ok {
		return drainer.Drain(ctx, c.Traffic, c.Patience)
	}
	output, canHalfClose := Find[HalfCloser](c.Conn)

	d := &drain{Closing: c, arrival: c.Traffic.latestArrival(), moved: time.Now()}
	d.heard = d.countHeard()
	var inputEnded, outputEnded <-chan struct{}
	if c.Input != nil {
		inputEnded = c.Input.Done()
	}

	halfClosing := false
	for poll := minPoll; ; poll = min(2*poll, maxPoll) {
		d.sample()

		// A peer that cannot be told of the end will not hang up, so the backlog is all that there is to wait for.
		if !canHalfClose && d.backlog == 0 {
			return nil
		}
		// TLS allows its last record only five seconds, so that waits for room.
		if canHalfClose && !halfClosing && (d.backlog <= SmallBacklog || !d.measured) {
			halfClosing = true
			outputEnded = closeWrite(output)
		}
		if done, err := d.verdict(); done {
			return err
		}

		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-inputEnded:
			inputEnded = nil
			poll = minPoll
		case <-outputEnded:
			outputEnded = nil
			d.halfClosed = true
		case <-time.After(poll):
		}
	}
}

// closeWrite ends the output on another goroutine, since that may block until
// the connection is closed. The channel is closed once the call has returned.
func closeWrite(output HalfCloser) <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		// The call fails if the peer has gone, which the backlog or the input shows too.
		_ = guard.Call("CloseWrite", output.CloseWrite)
	}()
	return done
}

// A drain is what one call of Drain has seen so far.
type drain struct {
	Closing
	arrival time.Time // by which the slowest link has carried everything

	inputErr     error     // why the input has ended, or nil
	halfClosed   bool      // CloseWrite has returned
	backlog      int       // the last count of unacknowledged bytes
	measured     bool      // that count is current
	reset        bool      // the backlog is lost
	acknowledged time.Time // when the backlog was first empty; what follows is only the goodbye
	heard        int64
	moved        time.Time // the last progress
}

// sample takes note of the connection's state, and of any progress.
func (d *drain) sample() {
	now := time.Now()

	// The input comes first, so that the backlog is no older than a hang-up.
	d.inputErr = io.EOF
	if d.Input != nil {
		d.inputErr = context.Cause(d.Input)
	}

	n, ok := Unacknowledged(d.Conn)
	d.measured = ok
	d.reset = !ok && n > 0
	if ok && n < d.backlog {
		d.moved = now
	}
	if ok || d.reset {
		d.backlog = n
	}
	if ok && n == 0 && d.acknowledged.IsZero() {
		d.acknowledged = now
	}

	heard := d.countHeard()
	outOfSight := !ok || !d.acknowledged.IsZero()
	if heard != d.heard && outOfSight && now.Before(d.arrival) {
		d.moved = now
	}
	d.heard = heard
}

func (d *drain) countHeard() int64 {
	heard := d.Traffic.heard.Load()
	if counter, ok := Find[ReceiveCounter](d.Conn); ok {
		heard += counter.Received()
	}
	return heard
}

// verdict reports whether the wait is over, and how it ended.
func (d *drain) verdict() (done bool, err error) {
	acknowledged := !d.acknowledged.IsZero()
	hungUp := d.inputErr == io.EOF

	if failed := d.inputErr != nil && !hungUp; failed || d.reset {
		switch {
		case acknowledged:
			return true, nil
		case d.backlog > SmallBacklog:
			return true, ErrBroken
		}
		return true, ErrLeft
	}

	if d.halfClosed && hungUp && (acknowledged || !d.measured) {
		return true, nil
	}

	mustHaveArrived := d.halfClosed && acknowledged && !time.Now().Before(d.arrival)
	if mustHaveArrived && time.Since(d.acknowledged) >= min(Linger, d.Patience) {
		return true, nil
	}
	if time.Since(d.moved) >= d.Patience && !mustHaveArrived {
		return true, ErrStalled
	}
	return false, nil
}
