package gs1

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/internal/redial"
)

// A Follower is a client of a [Feed]. It reconnects by itself, with backoff, and
// resumes where it was, so it receives each frame once and in order. If the feed
// cannot resume it, it reports [ErrGap] and gets each SID's current state.
//
// A feed has no end of its own: stop at the final frame that you are waiting for.
// A Follower is safe for concurrent use.
type Follower struct {
	dial       Dialer
	opts       *Options
	in         *inbox // is filled by one session after another
	reconnects atomic.Int64
	poster     poster // of the first connection, or nil

	cancel context.CancelFunc // ends the goroutine that runs the sessions
	done   chan struct{}      // is closed once that has ended
}

// A Dialer makes a Follower's connections. ctx bounds the dialing alone. An
// error that matches [ErrRefused] ends the Follower, and any other is retried.
//
// On a two-way Conn, the Follower sends from by itself. A Dialer whose Conn
// only receives has to pass it on, as SSE does in its request.
type Dialer func(ctx context.Context, from Resume) (Conn, error)

// A Resume is what a client asks of a feed when it connects.
type Resume struct {
	// Cursor is the client's place. It is empty for a new client.
	Cursor string
	// Resync lists SIDs for which the client needs a fresh doc.
	Resync []uint64
}

const (
	minBackoff = 100 * time.Millisecond
	maxBackoff = 5 * time.Second
	// maxDialedResyncs keeps a Resume short enough for a URL.
	maxDialedResyncs = 128
)

// Follow follows the feed at a TCP address, with TLS if opts has a TLSConfig.
func Follow(ctx context.Context, addr string, opts *Options) (*Follower, error) {
	dialing := option.Copy(opts) // the caller may change its own afterwards
	dial := func(ctx context.Context, _ Resume) (Conn, error) {
		return Dial(ctx, addr, &dialing)
	}
	return NewFollower(ctx, dial, opts)
}

// NewFollower follows a feed over any transport. It fails if the first
// connection does, and ctx bounds only that one.
func NewFollower(ctx context.Context, dial Dialer, opts *Options) (*Follower, error) {
	o := opts.withDefaults()
	f := &Follower{
		dial: dial,
		opts: o,
		in:   newFollowerInbox(o),
		done: make(chan struct{}),
	}
	conn, from, err := f.connect(ctx)
	if err != nil {
		return nil, err
	}

	f.poster, _ = find[poster](conn)
	f.start(ctx, conn, from)

	// What is published once this call has returned has to come after the latest states.
	if o.Cursor == CursorLatest {
		ctx, cancel := f.withPatience(ctx)
		defer cancel()
		if err := f.in.waitForAnswer(ctx); err != nil {
			_ = f.Close() // it never fails
			return nil, err
		}
	}
	return f, nil
}

// start starts the goroutine that runs the sessions, with the values of ctx.
func (f *Follower) start(ctx context.Context, first Conn, from Resume) {
	ctx, f.cancel = context.WithCancel(context.WithoutCancel(ctx))
	go func() {
		defer close(f.done)
		guard.Run("the Dialer or its Conn", func() {
			err := f.run(ctx, first, from)
			f.in.finish(err)
		}, func(crash *guard.PanicError) {
			f.in.finish(crash)
		})
	}()
}

// withPatience bounds a wait for the feed's answer.
func (f *Follower) withPatience(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, f.opts.patience(), f.opts.silence("answered"))
}

// connect dials the feed, and returns the connection with what to ask for on it.
func (f *Follower) connect(ctx context.Context) (Conn, Resume, error) {
	from := f.in.reconnect()
	conn, err := f.dialFrom(ctx, from)
	return conn, from, err
}

func (f *Follower) dialFrom(ctx context.Context, from Resume) (Conn, error) {
	ctx, cancel := f.withPatience(ctx)
	defer cancel()
	return guard.Value("the Dialer", func() (Conn, error) {
		return f.dial(ctx, from.forDialer())
	})
}

// forDialer returns as much of r as a Dialer is given.
func (r Resume) forDialer() Resume {
	if len(r.Resync) > maxDialedResyncs {
		r.Resync = r.Resync[:maxDialedResyncs]
	}
	return r
}

// run follows the first connection and then one after another, and returns why it gave up.
func (f *Follower) run(ctx context.Context, first Conn, from Resume) error {
	loop := redial.Loop{
		MinWait:  minBackoff,
		MaxWait:  maxBackoff,
		RetryFor: f.opts.RetryFor,
		OnRetry:  f.logRetry,
	}
	err := loop.Run(ctx, func() (redial.Outcome, error) {
		if first == nil {
			return f.reconnect(ctx)
		}
		conn := first
		first = nil
		return f.attempt(ctx, conn, from)
	})

	if gaveUp, ok := errors.AsType[*redial.GaveUpError](err); ok {
		return f.explainGivingUp(gaveUp.Last)
	}
	return err
}

// reconnect dials the feed again, and follows it for as long as that connection lasts.
func (f *Follower) reconnect(ctx context.Context) (redial.Outcome, error) {
	conn, from, err := f.connect(ctx)
	if err != nil {
		if !worthRetrying(err) {
			return redial.Refused, err
		}
		return redial.Failed, err
	}
	f.reconnects.Add(1)
	return f.attempt(ctx, conn, from)
}

// attempt follows one connection, and says how far that got.
func (f *Follower) attempt(ctx context.Context, conn Conn, from Resume) (redial.Outcome, error) {
	began := time.Now()
	receivedBefore := f.in.snapshotStats().Received
	err := f.follow(ctx, conn, from)
	if !worthRetrying(err) {
		return redial.Refused, err
	}

	broughtFrames := f.in.snapshotStats().Received > receivedBefore
	if broughtFrames || time.Since(began) > maxBackoff {
		return redial.Progressed, err
	}
	// A connection that is dropped at once, with nothing new, does not count as the feed being back.
	return redial.Failed, err
}

func (f *Follower) logRetry(cause error) {
	if cause != errResync {
		f.opts.Logger.Warn("gs1: reconnecting to the feed", "cause", framing.NoEOF(cause))
	}
}

// explainGivingUp returns the error of a Follower that has used up RetryFor. last ended its last attempt.
func (f *Follower) explainGivingUp(last error) error {
	last = framing.NoEOF(last)
	if wait := redial.AskedWait(last); wait > 0 {
		return fmt.Errorf("gs1: the feed asks for a pause of %v, and so will have been gone for %v (%w): %w",
			wait, f.opts.RetryFor, optionRetryFor, last)
	}
	return fmt.Errorf("gs1: the feed has been gone for %v (%w): %w", f.opts.RetryFor, optionRetryFor, last)
}

// errResync ends a connection that cannot carry a request for a doc, so that the next one can.
var errResync = errors.New("gs1: a doc is needed")

// follow runs a session on one connection, and returns why that ended.
func (f *Follower) follow(ctx context.Context, conn Conn, from Resume) error {
	s := newSession(conn, f.opts, f.in)
	resume := control{Type: typeResume, Cursor: &from.Cursor, CaughtUp: true}
	s.out.push(resume.frame())
	for _, sid := range from.Resync {
		s.out.request(control{Type: typeResync, Reason: string(ErrNoState), SID: &sid})
	}

	var afterFrame func() error
	if !s.traits.CanSend {
		asked := sidSet{}
		for _, sid := range from.forDialer().Resync {
			asked[sid] = true
		}
		afterFrame = func() error {
			if f.in.needsToAsk(asked) {
				return errResync
			}
			return nil
		}
	}
	var cause error // is set before readerDone is closed
	s.start(afterFrame, func(err error) { cause = err })

	select {
	case <-s.readerDone:
	case <-ctx.Done():
	}
	_ = s.abort(net.ErrClosed) // a follower sends nothing that must arrive
	return cause
}

// worthRetrying reports whether another connection might not end with err too.
func worthRetrying(err error) bool {
	if fault, ok := errors.AsType[*FrameError](err); ok {
		return fault.Code == ErrCRC || errors.Is(err, io.ErrUnexpectedEOF)
	}
	return err != errPeerLeft && !errors.Is(err, ErrRefused)
}

// Recv returns the next frame, with the state of its SID. If ctx ends first, nothing is lost.
//
// A [*StreamError] reports a fault that the Follower survives, as for
// [Session.Recv]. Any other error is the end: the feed refused, sent what cannot
// be read, or was gone for [Options.RetryFor]. It is a [*CutError] if a SID was still open.
func (f *Follower) Recv(ctx context.Context) (Update, error) {
	return f.in.recv(ctx)
}

// All iterates over the results of [Follower.Recv]. It goes on after a
// [*StreamError], and stops after yielding any other error.
func (f *Follower) All(ctx context.Context) iter.Seq2[Update, error] {
	return updates(ctx, f.Recv)
}

// CatchUp is like [Follower.All], but stops once the Follower has received all that the
// feed had when it came. A feed that does not know the CaughtUp event never says so.
func (f *Follower) CatchUp(ctx context.Context) iter.Seq2[Update, error] {
	return updates(ctx, f.in.recvBacklog)
}

// Cursor returns a place from which another Follower, even in another process,
// would miss nothing that this one has not received. It may repeat the latest
// frames, and gets a doc once it meets a patch. See [Options.Cursor].
func (f *Follower) Cursor() string {
	return f.in.receivedCursor()
}

// Stats returns the counts so far.
func (f *Follower) Stats() Stats {
	stats := f.in.snapshotStats()
	stats.Reconnects = f.reconnects.Load()
	return stats
}

// Close leaves the feed.
func (f *Follower) Close() error {
	f.in.close()
	f.cancel()
	<-f.done
	return nil
}
