package lazilynats

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/lazily"
)

// ErrReplaced ends an [Owner] when another has taken its graph's name.
var ErrReplaced = errors.New("lazilynats: the graph has a newer owner")

// An Owner publishes a graph, and applies the writes that relays pass on. It never holds up the graph.
type Owner struct {
	c        channel
	producer lazily.Producer
	run      uint64
	ctx      context.Context
	end      context.CancelCauseFunc
	finish   context.CancelFunc
	wake     chan struct{}
	done     chan struct{}

	mu        sync.Mutex
	count     uint64
	backlog   []*lazily.Delta // the last of which has that count
	bytes     int
	startOver bool // a Snapshot is due in place of the backlog

	// Only the publishing goroutine has these.
	last, lastSnapshot  uint64 // records' numbers
	snapshotSize, since int
}

// Own publishes a graph under a name of letters, digits, - and _, in place of any earlier
// owner. It returns once the first Snapshot is stored. ctx bounds only this call.
func Own(ctx context.Context, js jetstream.JetStream, name string, producer lazily.Producer, opts *Options) (*Owner, error) {
	c, err := open(ctx, js, name, opts)
	if err != nil {
		return nil, err
	}
	o := &Owner{c: c, producer: producer, run: rand.Uint64(), wake: make(chan struct{}, 1), done: make(chan struct{})}
	unsubscribe := producer.Subscribe(o.queue)
	for err = ErrReplaced; errors.Is(err, ErrReplaced); {
		if o.last, err = o.c.End(ctx); err == nil {
			o.lastSnapshot = o.last // all of the last owner's can go
			err = o.publishSnapshot(ctx, false)
		}
	}
	o.ctx, o.end = context.WithCancelCause(context.Background())
	var stopWrites func()
	if err == nil {
		stopWrites, err = o.takeWrites()
	}
	if err != nil {
		unsubscribe()
		o.end(err)
		return nil, err
	}
	var finishing context.Context
	finishing, o.finish = context.WithCancel(o.ctx)
	go func() {
		defer close(o.done)
		defer unsubscribe()
		defer stopWrites()
		if o.end(o.publish(finishing)); !errors.Is(context.Cause(o.ctx), lazily.ErrClosed) {
			o.c.opts.Logger.Error("lazilynats: the graph is published no more", "error", context.Cause(o.ctx))
		}
	}()
	return o, nil
}

// opOverhead is about what an op takes in memory, beside its bytes.
const opOverhead = 128

func (o *Owner) queue(d *lazily.Delta) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.count++; d == nil || o.startOver || o.bytes > o.c.opts.BacklogBytes {
		o.startOver, o.backlog, o.bytes = true, nil, 0
	} else {
		o.backlog = append(o.backlog, d)
		for i := range d.Ops {
			o.bytes += opOverhead + len(d.Ops[i].Node.Value.Payload)
		}
	}
	select {
	case o.wake <- struct{}{}:
	default:
	}
}

// take returns the backlog, and the count before its first.
func (o *Owner) take() (deltas []*lazily.Delta, count uint64, startOver bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	deltas, count, startOver = o.backlog, o.count-uint64(len(o.backlog)), o.startOver
	o.backlog, o.bytes, o.startOver = nil, 0, false
	return deltas, count, startOver
}

func (o *Owner) publish(finishing context.Context) error {
	for {
		last := finishing.Err() != nil
		deltas, count, startOver := o.take()
		err := o.publishDeltas(o.ctx, deltas, count)
		if err == nil && (startOver || o.since > max(o.c.opts.SnapshotBytes, o.snapshotSize)) {
			err = o.publishSnapshot(o.ctx, !startOver)
		}
		if err != nil || last {
			return cmp.Or(err, lazily.ErrClosed)
		}
		select {
		case <-o.wake:
		case <-finishing.Done():
		}
	}
}

func (o *Owner) publishDeltas(ctx context.Context, deltas []*lazily.Delta, count uint64) error {
	for i, d := range deltas {
		size, err := o.append(ctx, count+uint64(i)+1, lazily.Message{Delta: d})
		if o.since += size; err != nil {
			return err
		}
	}
	return nil
}

// publishSnapshot first publishes the Deltas that it covers, if relays are in step, so that they can pass over it.
func (o *Owner) publishSnapshot(ctx context.Context, inStep bool) error {
	if !inStep {
		o.take() // so that what comes next is of the graph in the Snapshot
	}
	snapshot := o.producer.Snapshot()
	deltas, count, startOver := o.take()
	if startOver {
		return o.publishSnapshot(ctx, false)
	}
	covered := 0
	for covered < len(deltas) && deltas[covered].Epoch <= snapshot.Epoch {
		covered++
	}
	var err error
	if inStep {
		err = o.publishDeltas(ctx, deltas[:covered], count)
	}
	if count += uint64(covered); err == nil {
		o.snapshotSize, err = o.append(ctx, count, lazily.Message{Snapshot: snapshot})
	}
	if err != nil {
		return err
	}
	if o.lastSnapshot != 0 {
		o.c.Trim(ctx, o.lastSnapshot)
	}
	o.lastSnapshot, o.since = o.last, 0
	return o.publishDeltas(ctx, deltas[covered:], count)
}

func (o *Owner) append(ctx context.Context, count uint64, m lazily.Message) (size int, _ error) {
	record, err := encodeRecord(mark{o.run, count}, m)
	if err != nil {
		return 0, err
	}
	if o.last, err = o.c.Append(ctx, o.last, record); err == nil && o.last == 0 {
		err = ErrReplaced
	}
	return len(record), err
}

// Wait returns why the Owner has ended, once it has: [lazily.ErrClosed], [ErrReplaced] or a lasting fault of the broker.
// It learns of the last two only when it next has something to store.
func (o *Owner) Wait(ctx context.Context) error {
	select {
	case <-o.done:
		return context.Cause(o.ctx)
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Close ends the Owner at once, and drops what it has not stored. It may be called more than once, and always returns nil.
func (o *Owner) Close() error {
	o.end(lazily.ErrClosed)
	_ = o.Shutdown(context.Background()) // Wait tells of a fault that came first
	return nil
}

// Shutdown stores what the graph has published, and ends the Owner. If ctx ends first, the
// rest is dropped. Relays go on serving the last graph that they have.
func (o *Owner) Shutdown(ctx context.Context) error {
	defer context.AfterFunc(ctx, func() { o.end(context.Cause(ctx)) })()
	o.finish()
	if <-o.done; errors.Is(context.Cause(o.ctx), lazily.ErrClosed) {
		return nil
	}
	return context.Cause(o.ctx)
}
