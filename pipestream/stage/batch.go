package stage

import (
	"context"
	"time"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// BatchOptions configure [Batch]. Nil and the zero value give the defaults.
type BatchOptions struct {
	// Size is the most parts in a batch. The default is 32.
	Size int
	// Bytes ends a batch early, with the part that brings its payloads to so many. The default is 16 MiB.
	Bytes int64
	// Wait is how long a part waits for others while a worker is free. While none
	// is, its batch goes on filling. The default is 10 milliseconds.
	Wait time.Duration
	// Workers is how many batches run at once, such as one for each copy of a model. The default is 1.
	Workers int
}

func (o *BatchOptions) withDefaults() BatchOptions {
	opts := option.Copy(o)
	option.Default(&opts.Size, 32)
	option.Default(&opts.Bytes, 16<<20)
	option.Default(&opts.Wait, 10*time.Millisecond)
	option.Default(&opts.Workers, 1)
	return opts
}

// An Item is one part in a batch. It may be used until Done is called or the batch's function returns.
type Item struct {
	// Entity has a Body that is whole and verified, even if the part is cancelled meanwhile.
	*pipestream.Entity
	// Result takes the part's result. A write to it does not fail: if the result cannot be kept, the part does.
	Result *pipestream.ResultWriter

	ctx     context.Context
	batch   *batch
	payload *spool.Buffer
	result  *result
	done    chan struct{} // is closed once err is set
	// resumeClock has the part's timeout run again, which stands still until its batch starts.
	resumeClock func()

	// The batcher's mutex guards these.
	state itemState
	err   error
}

// An itemState says who has an Item, and so who frees it.
type itemState uint8

const (
	itemAwaited   itemState = iota // both its batch and its handler
	itemAnswered                   // its handler
	itemAbandoned                  // its batch
	itemFreed
)

// Context returns the part's own context, which has its trace and its deadline.
func (item *Item) Context() context.Context { return item.ctx }

// Done ends the part with what a Handler would return, without waiting for the rest of
// its batch. Any goroutine may call it, and only the first call counts.
func (item *Item) Done(err error) { item.batch.answer(item, err) }

// await waits until the part is answered or its context ends.
func (item *Item) await() {
	select {
	case <-item.done:
	case <-item.ctx.Done():
	}
}

// free gives back the space of the payload and the result.
func (item *Item) free() {
	item.payload.Close()
	item.result.close()
}

// Batch returns a Handler that gathers entities, from any document and connection, and calls
// f with many at once. Give it to [Transform] to pass the results on to another stage.
//
// f writes to the Result of each Item, and may end each with [Item.Done]. The others get the
// error that f returns, or fail if it panics. A part that is corrupt, cancelled or timed out fails
// alone, and the context of f ends only when no part is left that waits for it. A part that is
// being retried goes in a batch of its own, so that one which f cannot take does not fail the others again.
//
// A batch has one place among the handlers, so MaxHandlers bounds the batches that run or
// are full, and not their size. A part's timeout stands still until its batch starts.
// Payloads and results are in the connection's spool. For one document
// to fill a batch, set [ParseOptions.Parallel].
func Batch(f func(ctx context.Context, items []*Item) error, opts *BatchOptions) pipestream.Handler {
	b := &batcher{run: f, opts: opts.withDefaults()}
	b.workers = make(chan struct{}, b.opts.Workers)
	return b
}
