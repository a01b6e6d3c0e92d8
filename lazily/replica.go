package lazily

import (
	"context"
	"fmt"
	"io"
	"sync"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/wake"
	"github.com/triwire/triwire/lazily/internal/stackmark"
)

// A Replica mirrors the part of a producer's graph that it may read, and keeps up
// through gaps and broken connections. Meanwhile it has the last graph it had.
//
// It ends when it is closed, or when trying again cannot help: after a
// [*HandshakeError], [ErrFrameTooLarge], [ErrInvalid], a panic in Options.OnMessage,
// or an error of its [Dialer] that matches [ErrDenied]. It is safe for concurrent use.
type Replica struct {
	opts  *Options
	marks callbackMarks

	// ctx ends when the Replica is stopped, and stopped is closed once it has ended.
	ctx      context.Context
	stop     context.CancelCauseFunc
	stopped  chan struct{}
	closeErr error // This is why the last writes may be lost. It is set before stopped is closed.

	// writeMu is held for the whole of a Write, including its wait for a connection.
	// So Writes keep their order, and a new connection wakes only the first.
	writeMu fifo.Mutex
	outbox  outbox

	// mu guards the fields below. It is never held across I/O.
	mu        sync.RWMutex
	receiver  *Receiver
	session   *session    // This is nil between connections.
	observers []*observer // These are in the same order as their diffs in the Receiver's graph.
	stats     ReplicaStats
	err       error // This is why the Replica has ended, or nil.

	writable        wake.Event // The session's readiness has risen.
	becameLive      wake.Event
	snapshotApplied wake.Event
}

// A Dialer makes a connection as [Server.ServeConn] describes. ctx bounds only the call.
// Packages lazilyws and lazilyrtc each have one.
type Dialer func(ctx context.Context) (io.ReadWriteCloser, error)

// Connect returns a Replica once it has a Snapshot from a connection that dial made,
// or else the error of that one attempt. Later it calls dial again whenever it has to.
// ctx bounds the first attempt only.
func Connect(ctx context.Context, dial Dialer, opts *Options) (*Replica, error) {
	return startReplica(ctx, dial, true, opts)
}

// Attach is like [Connect] for a connection that cannot be made again, such as a
// pipe. The Replica ends with it, and with io.EOF if the producer hung up.
func Attach(ctx context.Context, conn io.ReadWriteCloser, opts *Options) (*Replica, error) {
	dial := func(context.Context) (io.ReadWriteCloser, error) { return conn, nil }
	return startReplica(ctx, dial, false, opts)
}

// startReplica returns a Replica once its first connection has brought a graph.
func startReplica(ctx context.Context, dial Dialer, canRedial bool, opts *Options) (*Replica, error) {
	opts = opts.withDefaults()
	r := &Replica{
		opts:     opts,
		marks:    callbackMarks{read: stackmark.New(), onMessage: stackmark.New()},
		stopped:  make(chan struct{}),
		writeMu:  fifo.NewMutex(),
		outbox:   outbox{maxBytes: opts.BacklogBytes, rewound: wake.NewSignal()},
		receiver: NewReceiver(&ReceiverOptions{Lenient: opts.Lenient}),
	}
	r.ctx, r.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	follow := func() {
		err := r.run(dial, canRedial)
		r.end(err)
	}
	crashed := func(crash *guard.PanicError) {
		r.end(fmt.Errorf("lazily: %w", crash))
	}
	go guard.Run("a callback of the Replica", follow, crashed)

	hasConnected := func() bool { return r.stats.Connects > 0 }
	if err := r.await(ctx, &r.becameLive, hasConnected); err != nil {
		r.stop(err)
		<-r.stopped
		return nil, err
	}
	return r, nil
}

// await waits until done returns true, or ctx or the Replica has ended. It calls done with
// r.mu held: once at first, and then only when e has happened.
func (r *Replica) await(ctx context.Context, e *wake.Event, done func() bool) error {
	for {
		r.mu.Lock()
		if done() {
			r.mu.Unlock()
			return nil
		}
		ended := r.err
		happened := e.Next()
		r.mu.Unlock()
		if ended != nil {
			return ended
		}

		select {
		case <-happened:
		case <-r.stopped:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// isStopping reports whether the Replica has been told to end.
func (r *Replica) isStopping() bool { return r.ctx.Err() != nil }

// liveLocked reports whether the Replica is connected, and needs no Snapshot.
func (r *Replica) liveLocked() bool {
	return r.session != nil && !r.receiver.Waiting()
}

// Resync asks for a Snapshot, and waits until one has been applied. The Replica then shows the outcome of
// the earlier Writes, except that a producer which offers no commands can have had an older Snapshot on
// its way. Inside Options.OnMessage it fails at once.
func (r *Replica) Resync(ctx context.Context) error {
	if err := r.checkCanWait(); err != nil {
		return err
	}

	// Until the Replica is live, an older Snapshot is known to be on its way.
	var s *session
	err := r.await(ctx, &r.becameLive, func() bool {
		s = r.session
		return r.liveLocked()
	})
	if err != nil {
		return err
	}
	if err := s.sync(ctx); err != nil && err != errConnectionEnded {
		return err
	}

	r.mu.RLock()
	request := Message{ResyncRequest: &ResyncRequest{FromEpoch: r.receiver.Epoch()}}
	snapshotsBefore := r.stats.Snapshots
	hasMovedOn := r.session != s
	r.mu.RUnlock()
	if hasMovedOn {
		return r.await(ctx, &r.becameLive, r.liveLocked) // The next connection brings a Snapshot.
	}

	if err := s.reply(ctx, request); err != nil {
		s.link.fail(err) // The next connection brings a Snapshot.
	}

	hasNewSnapshot := func() bool { return r.stats.Snapshots > snapshotsBefore }
	return r.await(ctx, &r.snapshotApplied, hasNewSnapshot)
}

// ReplicaStats are a Replica's figures. The numbers only rise.
type ReplicaStats struct {
	// Live is as in [Change].
	Live bool
	// Connects counts the connections that brought a graph, and Gaps the Snapshots that had to be asked for.
	Connects, Gaps int64
	// Snapshots and Deltas count those that were applied, and Blobs the values that came by shared memory.
	Snapshots, Deltas, Blobs int64
}

// Stats returns the Replica's figures.
func (r *Replica) Stats() ReplicaStats {
	if acquired := r.rlock(); acquired {
		defer r.mu.RUnlock()
	}
	stats := r.stats
	stats.Live = r.liveLocked()
	return stats
}

// Close ends the Replica with [ErrClosed], once the producer has what was written on
// the current connection. It waits for as long as bytes move, and returns an error
// if the connection ends first, or nothing moves for Options.Timeout.
//
// The graph can still be read. Close may be called more than once. Inside Options.OnMessage
// or [Replica.Read] it ends the Replica, and returns an error in place of waiting.
func (r *Replica) Close() error {
	r.stop(ErrClosed)
	if err := r.checkCanWait(); err != nil {
		return err
	}
	<-r.stopped
	return r.closeErr
}
