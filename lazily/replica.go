package lazily

import (
	"context"
	"io"
	"iter"
	"slices"
	"sync"
)

// A Replica mirrors the part of a producer's graph that it may read, and keeps up
// through gaps and broken connections. Meanwhile it has the last graph it had.
//
// It ends when it is closed, or when trying again cannot help: after a
// [*HandshakeError], [ErrFrameTooLarge] or [ErrInvalid]. It is safe for concurrent use.
type Replica struct {
	opts    *Options
	ctx     context.Context // ends with the Replica
	stop    context.CancelCauseFunc
	stopped chan struct{}

	closeErr error // why the last writes may be lost; set before stopped is closed

	mu       sync.RWMutex
	receiver *Receiver
	session  *session // nil between connections
	stats    ReplicaStats
	err      error
	changed  chan struct{} // closed and replaced when any of these changes
}

// A Dialer makes a connection as [Server.ServeConn] describes. ctx bounds only the call.
// Packages lazilyws and lazilyrtc each have one.
type Dialer func(ctx context.Context) (io.ReadWriteCloser, error)

// Connect returns a Replica once it has a Snapshot from a connection that dial made,
// or else the error of that one attempt. Later it calls dial again whenever it has to.
// ctx bounds the first attempt only.
func Connect(ctx context.Context, dial Dialer, opts *Options) (*Replica, error) {
	return start(ctx, dial, true, opts)
}

// Attach is like [Connect] for a connection that cannot be made again, such as a
// pipe. The Replica ends with it, and with io.EOF if the producer hung up.
func Attach(ctx context.Context, conn io.ReadWriteCloser, opts *Options) (*Replica, error) {
	return start(ctx, func(context.Context) (io.ReadWriteCloser, error) { return conn, nil }, false, opts)
}

func start(ctx context.Context, dial Dialer, redial bool, opts *Options) (*Replica, error) {
	r := &Replica{opts: opts.withDefaults(), stopped: make(chan struct{}), changed: make(chan struct{})}
	r.receiver = NewReceiver(&ReceiverOptions{Lenient: r.opts.Lenient})
	r.ctx, r.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	go func() {
		defer close(r.stopped)
		err := r.run(dial, redial)
		r.stop(err)
		r.update(func() { r.err = context.Cause(r.ctx) })
	}()
	if err := r.await(ctx, func() bool { return r.stats.Connects > 0 }); err != nil {
		r.stop(err)
		<-r.stopped
		return nil, err
	}
	return r, nil
}

func (r *Replica) update(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	close(r.changed)
	r.changed = make(chan struct{})
}

// await calls done, with the lock held, until it is true or the Replica has ended.
func (r *Replica) await(ctx context.Context, done func() bool) error {
	for {
		r.mu.Lock()
		ok, err, changed := done(), r.err, r.changed
		r.mu.Unlock()
		if ok {
			return nil
		} else if err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// beginSession makes s the Replica's connection.
func (r *Replica) beginSession(s *session) {
	r.update(func() {
		r.session = s

		// The producer may have restarted, and be at the same epoch with another graph.
		r.receiver.waiting = !r.opts.Lenient
		r.receiver.requested = false
		if r.opts.Lenient {
			r.markSyncedLocked(s)
		}
	})
}

// endSession leaves the Replica without a connection.
func (r *Replica) endSession() {
	r.update(func() { r.session = nil })
}

// markSyncedLocked notes that a connection has brought a graph.
func (r *Replica) markSyncedLocked(s *session) {
	if s.synced {
		return
	}
	s.synced = true
	r.stats.Connects++
}

// apply feeds the Receiver what has arrived on a session.
func (r *Replica) apply(s *session, a *arrival) (step Step) {
	r.update(func() { step = r.applyLocked(s, a) })
	return step
}

func (r *Replica) applyLocked(s *session, a *arrival) Step {
	isSnapshot := a.message.Snapshot != nil
	var step Step
	if a.lost {
		if isSnapshot {
			r.receiver.requested = false // The answer to that request is what was lost.
		}
		step = r.receiver.Gap()
	} else {
		step = r.receiver.apply(a.message)
	}

	switch {
	case step.Applied && isSnapshot:
		r.stats.Snapshots++
		r.stats.Blobs += int64(a.blobs)
		r.markSyncedLocked(s)
	case step.Applied:
		r.stats.Deltas++
		r.stats.Blobs += int64(a.blobs)
	case step.Reply != nil:
		r.stats.Gaps++
	}
	return step
}

func (r *Replica) live() bool { return r.session != nil && !r.receiver.Waiting() }

// Changes yields the whole graph as added, and then how it changes, including what
// happened while the Replica was cut off. A loop that is slow delays nothing: its
// next Change sums up several epochs. The last thing yielded is why ctx or the Replica ended.
func (r *Replica) Changes(ctx context.Context) iter.Seq2[Change, error] {
	return func(yield func(Change, error) bool) {
		pending, graph := new(diff), &r.receiver.graph
		r.mu.Lock()
		pending.between(&mirror{}, graph)
		graph.diffs = append(graph.diffs, pending)
		r.mu.Unlock()
		defer func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			graph.diffs = slices.DeleteFunc(graph.diffs, func(d *diff) bool { return d == pending })
		}()

		var taken diff
		var epoch uint64
		var live bool
		for first := true; ; first = false {
			err := context.Cause(ctx)
			if err == nil {
				err = r.await(ctx, func() bool {
					news := first || !pending.empty() || live != r.live()
					taken, *pending, epoch, live = *pending, diff{}, r.receiver.Epoch(), r.live()
					return news
				})
			}
			if !yield(taken.change(epoch, live), err) || err != nil {
				return
			}
			taken = diff{}
		}
	}
}

// Write asks the producer to set cells, as one batch. Of each it needs the ID and the value.
// It waits for a connection, and sends once.
//
// The protocol has no reply. What was accepted comes back as a change, and what
// was refused changes nothing. After [Replica.Resync], it has done one or the other.
func (r *Replica) Write(ctx context.Context, cells ...Node) error {
	ops := make([]Op, len(cells))
	for i, cell := range cells {
		ops[i] = CellSet(cell.ID, cell.Value)
	}
	var s *session
	if err := r.await(ctx, func() bool { s = r.session; return s != nil }); err != nil {
		return err
	}
	return s.write(ctx, ops)
}

// Resync asks for a Snapshot, and waits until one has been applied. It must not be called from Options.OnMessage.
func (r *Replica) Resync(ctx context.Context) error {
	var s *session
	var seen int64
	var epoch uint64
	if err := r.await(ctx, func() bool {
		s, seen, epoch = r.session, r.stats.Snapshots, r.receiver.Epoch()
		return r.live() // so that no other is known to be on its way
	}); err != nil {
		return err
	}
	if err := s.reply(ctx, Message{ResyncRequest: &ResyncRequest{FromEpoch: epoch}}); err != nil {
		s.link.fail(err) // the next connection brings one
	}
	return r.await(ctx, func() bool { return r.stats.Snapshots > seen })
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
	r.mu.RLock()
	defer r.mu.RUnlock()
	stats := r.stats
	stats.Live = r.live()
	return stats
}

// Close ends the Replica with [ErrClosed], once the producer has what was written on
// the current connection. It waits for as long as bytes move, and returns an error
// if the connection ends first, or nothing moves for Options.Timeout.
//
// The graph can still be read. Close may be called more than once, but not from Options.OnMessage.
func (r *Replica) Close() error {
	r.stop(ErrClosed)
	<-r.stopped
	return r.closeErr
}
