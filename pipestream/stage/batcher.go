package stage

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream/internal/clock"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/slot"
)

var errBatchAbandoned = errors.New("every part that is left of the batch was cancelled or has timed out")

// A batcher is the stage that [Batch] returns.
//
// The parts of a batch wait on their handlers' goroutines, without their slots. One of them
// leads: it has a slot, then takes a worker, and starts the batch, which keeps that slot. That is
// the part which filled the batch, or else any that is summoned once the wait is over. So full
// batches that find no worker use up the slots, which holds back the senders and keeps their turns fair.
type batcher struct {
	run     func(context.Context, []*Item) error
	opts    BatchOptions
	workers chan struct{} // has a token for each batch that runs

	mu      sync.Mutex // guards filling, and what changes in each batch and Item
	filling *batch     // takes the next part, or is nil
}

// A batch is the parts for one call of the application's function.
type batch struct {
	batcher *batcher
	summons chan struct{} // has a token while the batch is due and needs a part to lead it
	started chan struct{}
	timer   *time.Timer // is nil if the batch was full at once

	// The batcher's mutex guards these.
	items     []*Item
	bytes     int64
	awaited   int                     // counts the items that are itemAwaited
	abandoned int                     // and those that are itemAbandoned
	cancel    context.CancelCauseFunc // is set once the batch has started
}

// ServeEntity takes e through a batch, and through another after each yield.
func (b *batcher) ServeEntity(ctx context.Context, w *writer, e *entity) error {
	pool := poolOf(ctx)
	body, release, err := pool.Whole(e.Body)
	if err != nil {
		return err
	}
	defer release()

	resumed := e.Resumed
	for {
		item, err := newItem(ctx, pool, e, io.NewSectionReader(body, 0, body.Size()))
		if err != nil {
			return err
		}
		item.Resumed = resumed
		err = b.serve(ctx, w, item)
		if err == nil {
			return nil
		}
		resumed, err = awaitYield(ctx, err)
		if err != nil {
			return err
		}
	}
}

// newItem returns an Item with its own copy of body, since its batch may outlast its handler.
func newItem(ctx context.Context, pool *family.Pool, e *entity, body io.Reader) (*Item, error) {
	payload, checksum, err := spoolBody(pool, body)
	if err != nil {
		return nil, err
	}
	item := &Item{
		Entity:  withPayload(e, payload, checksum),
		ctx:     ctx,
		payload: payload,
		result:  newResult(pool),
		done:    make(chan struct{}),
	}
	item.result.quiet = true
	item.Result = item.result.writer
	return item, nil
}

// serve puts item in a batch, and makes its outcome that of the handler.
func (b *batcher) serve(ctx context.Context, w *writer, item *Item) error {
	item.resumeClock = clock.Pause(ctx)
	defer item.resumeClock()

	leads := b.join(item)
	if !leads {
		// A slot is denied only once ctx has ended, which the steps below notice.
		_ = slot.Idle(ctx, func() { leads = item.batch.follow(ctx, item) })
	}
	if leads {
		item.batch.lead(ctx, item)
	}

	if answered := item.batch.leave(item); !answered {
		return context.Cause(ctx)
	}
	defer item.free()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if item.err != nil {
		return item.err
	}
	return item.result.copyTo(w)
}

// join adds item to a batch, and reports whether that is now full.
func (b *batcher) join(item *Item) (full bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if item.Retries > 0 {
		b.newBatch().addLocked(item)
		return true
	}

	if b.filling == nil {
		b.filling = b.newBatch()
	}
	filling := b.filling
	filling.addLocked(item)
	if len(filling.items) >= b.opts.Size || filling.bytes >= b.opts.Bytes {
		filling.stopFillingLocked()
		return true
	}
	if filling.timer == nil {
		filling.timer = time.AfterFunc(b.opts.Wait, filling.summon)
	}
	return false
}

func (b *batcher) newBatch() *batch {
	return &batch{batcher: b, summons: make(chan struct{}, 1), started: make(chan struct{})}
}

func (b *batch) addLocked(item *Item) {
	item.batch = b
	b.items = append(b.items, item)
	b.bytes += item.Size
	b.awaited++
}

// stopFillingLocked has later parts go in another batch.
func (b *batch) stopFillingLocked() {
	if b.batcher.filling == b {
		b.batcher.filling = nil
	}
	if b.timer != nil {
		b.timer.Stop()
	}
}

// summon asks for one of the batch's parts to lead it.
func (b *batch) summon() {
	select {
	case b.summons <- struct{}{}:
	default:
	}
}

// follow waits until item is answered or ctx ends. If item is summoned before that, it
// reports so once a worker is free: until then, the slot is better used to fill the batch.
func (b *batch) follow(ctx context.Context, item *Item) (leads bool) {
	select {
	case <-item.done:
		return false
	case <-ctx.Done():
		return false
	case <-b.summons:
	}

	if b.takeWorker(ctx) {
		b.releaseWorker()
		return true
	}
	item.await()
	return false
}

// takeWorker waits for a worker, unless another part starts the batch. If ctx ends first, it summons another part.
func (b *batch) takeWorker(ctx context.Context) (taken bool) {
	select {
	case b.batcher.workers <- struct{}{}:
		return true
	case <-b.started:
		return false
	case <-ctx.Done():
		b.summon()
		return false
	}
}

func (b *batch) releaseWorker() { <-b.batcher.workers }

// lead starts the batch unless another part has, and waits until item is answered or ctx ends.
func (b *batch) lead(ctx context.Context, item *Item) {
	holder := slot.From(ctx)
	if started := b.start(ctx, holder); !started {
		holder.Leave()
	}
	item.await()
	// A slot is denied only once ctx has ended, which the caller notices.
	_ = holder.Enter(ctx)
}

// start runs the batch on a worker, unless another part has. If it reports so, the batch has taken the caller's place in holder.
func (b *batch) start(ctx context.Context, holder slot.Holder) (started bool) {
	if !b.takeWorker(ctx) {
		return false
	}

	b.batcher.mu.Lock()
	defer b.batcher.mu.Unlock()
	if b.cancel != nil {
		b.releaseWorker()
		return false
	}
	if ctx.Err() != nil {
		b.releaseWorker()
		b.summon()
		return false
	}
	b.stopFillingLocked()
	close(b.started)
	for _, item := range b.items {
		item.resumeClock()
	}

	// The batch is no one part's, so it has none of their contexts.
	batchCtx, cancel := context.WithCancelCause(context.Background())
	b.cancel = cancel
	go b.run(batchCtx, holder, loggerOf(ctx))
	return true
}

// run calls the application's function. The list of items does not change once the batch has started.
func (b *batch) run(ctx context.Context, holder slot.Holder, log *slog.Logger) {
	finish := func(err error) {
		b.cancel(nil)
		b.releaseWorker()
		holder.Leave()
		for _, item := range b.items {
			item.Done(err)
		}
	}
	guard.Run("the batch's function", func() {
		err := b.batcher.run(ctx, slices.Clone(b.items))
		finish(err)
	}, func(crash *guard.PanicError) {
		logPanic(log, crash)
		finish(crash)
	})
}

// answer implements [Item.Done].
func (b *batch) answer(item *Item, err error) {
	b.batcher.mu.Lock()
	defer b.batcher.mu.Unlock()
	switch item.state {
	case itemAwaited:
		item.state = itemAnswered
		item.err = err
		b.awaited--
		close(item.done)
		b.cancelIfAbandonedLocked()
	case itemAbandoned:
		item.state = itemFreed
		item.free()
		b.abandoned--
	}
}

// leave ends the wait of the item's handler, and reports whether there is an answer for it.
func (b *batch) leave(item *Item) (answered bool) {
	b.batcher.mu.Lock()
	defer b.batcher.mu.Unlock()
	if item.state == itemAnswered {
		return true
	}
	b.awaited--
	if b.cancel != nil {
		item.state = itemAbandoned
		b.abandoned++
		b.cancelIfAbandonedLocked()
		return false
	}

	b.bytes -= item.Size
	item.free()
	b.items = slices.DeleteFunc(b.items, func(other *Item) bool { return other == item })
	if len(b.items) == 0 {
		b.stopFillingLocked()
	}
	return false
}

// cancelIfAbandonedLocked ends the context of a batch that has only parts left which nobody waits for.
func (b *batch) cancelIfAbandonedLocked() {
	if b.awaited == 0 && b.abandoned > 0 {
		b.cancel(errBatchAbandoned)
	}
}
