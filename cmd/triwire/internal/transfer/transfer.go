// Package transfer sends a file or a folder to PipeStream processors, and writes
// the results. It is the work of "triwire pipestream send" and "triwire demo".
//
// One goroutine scatters the files, while the caller of [Transfer.Run] gathers
// their results in the same order, and makes every callback. Each result is then
// put on the disk by a goroutine of its own.
package transfer

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/triwire/triwire/cmd/triwire/internal/output"
	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

// DefaultPartSize is the size of a part unless a flag says otherwise.
const DefaultPartSize = 1 << 20

// filesAhead is how many files may be sent before the first of them is gathered.
const filesAhead = 1024

// A Transfer sends an Input as one tree of files, each a tree of parts, and
// writes each file's results to a Destination. Folders are only in the files'
// names, so they may nest to any depth.
type Transfer struct {
	In   *Input
	Dest *output.Destination
	// KeepFolders recreates every folder, even one that gets no result.
	KeepFolders bool
	// Policy applies to each file's parts, and to the files. It may be nil.
	Policy *pipestream.Policy
	// Split cuts a file into parts. If it is nil, they have the connection's PartSize.
	Split stage.Splitter
	// ProcessorLost, if set, becomes true once a member of a pool is lost. A result
	// may then arrive twice, so one that was refused need not be missing.
	ProcessorLost *atomic.Bool

	// OnDeferred, if set, is called with each claim at once, so that none is lost if
	// the transfer breaks down later. The part is described for a person to read.
	OnDeferred func(e *pipestream.Error, part string)
	// OnPart, if set, is called for each part whose result has been written, in order.
	OnPart func(source Source, result pipestream.Result)
	// OnFile, if set, is called for each file, in order, once it has failed or is on
	// the disk. OnPart may have been called for later files by then.
	OnFile func(source Source, err error)

	// What has been gathered so far.
	commits  fifo.Queue[commit] // the files that are not recorded yet, oldest first
	counts   Counts
	failures []string // lines for the closing list
	rootErr  error    // the outcome of the tree of all the files
}

// Counts say what has become of the entries of an Input.
type Counts struct {
	Files   int // files that have ended, in whatever way
	Failed  int // files that have no result
	Partial int // files whose result lacks parts
	Skipped int // links and other special files, which are not sent
}

// Counts returns the counts so far. While Run is under way, only a callback may call it.
func (t *Transfer) Counts() Counts { return t.counts }

// Run returns an error if the transfer as a whole broke down. The failure of
// one file in a folder is only counted, and Finish reports it.
func (t *Transfer) Run(ctx context.Context, conn pipestream.Sender) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	root, err := conn.Dehydrate(ctx, pipestream.Header{Policy: t.Policy}, &pipestream.TreeOptions{Flatten: true})
	if err != nil {
		return err
	}

	// After a breakdown this goroutine is not waited for, since a read of
	// standard input cannot be interrupted.
	sent := make(chan Source, filesAhead)
	scatterErr := make(chan error, 1)
	go func() {
		scatterErr <- t.scatter(ctx, root, sent)
		close(sent)
		root.Seal()
	}()

	if err := t.gatherAll(ctx, root, sent); err != nil {
		return err
	}
	if err := <-scatterErr; err != nil {
		return err
	}
	t.gatherRoot(ctx, root)

	if t.counts.Failed > 0 {
		return nil // Finish names the files, which says more than rootErr does.
	}
	if t.rootErr != nil {
		return t.rootErr
	}
	return t.checkNoneRefused(conn)
}

// checkNoneRefused fails if the processor sent entities that could not be matched
// to a part, since the result files then lack them.
func (t *Transfer) checkNoneRefused(conn pipestream.Sender) error {
	// A retry, or the loss of a processor, also leaves results that were refused, and does no harm.
	lostProcessor := t.ProcessorLost != nil && t.ProcessorLost.Load()
	if t.Policy != nil || lostProcessor {
		return nil
	}
	if refused := conn.Stats().Received.Failed; refused > 0 {
		return fmt.Errorf("results are missing: the processor sent %d entities that do not say which part they answer", refused)
	}
	return nil
}

// HangUp lets the processor hear that its results arrived, and closes conn, at once
// if ctx ends. It reports nothing, since every outcome is known before it is called.
func HangUp(ctx context.Context, conn pipestream.Sender) {
	_ = conn.Shutdown(ctx)
}
