package stage

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/triwire/triwire/internal/fifo"
	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/clock"
	"github.com/triwire/triwire/pipestream/internal/place"
	"github.com/triwire/triwire/pipestream/internal/slot"
)

// windowPerLane is how many parts for each of ParseOptions.Parallel may have begun while an earlier one runs.
const windowPerLane = 4

var errOtherPartFailed = errors.New("another part has ended the entity")

// A parsing is the work of [Parse] on one entity. The handler's goroutine splits the entity,
// and enters the outcomes of its parts in order. Parallel parts each have a goroutine.
type parsing struct {
	*parser
	input    *entity
	tree     *entity // is the input as its parts see it
	treeNode *node
	marks    bookmarks

	// The handler's goroutine owns these.
	tally    *tally
	window   fifo.Queue[*partRun] // has the parts that have begun and are not yet in the tally
	previous *entity              // is the part before the next
	lanes    *laneUser            // is nil unless parts run in parallel

	running     sync.WaitGroup
	cancel      context.CancelCauseFunc // stops the Splitter and the parts
	fatal       atomic.Pointer[partRun] // is the first parallel part to fail a strict policy
	overstaying atomic.Int32            // counts the attempts that have timed out and not returned
}

func newParsing(ctx context.Context, p *parser, input *entity, n *node) *parsing {
	tree := *input
	tree.Body = nil
	if p.opts.hasOwnAction() {
		tree.Policy = p.opts.Policy // A Parse behind this one finds its retries here.
	}
	marks, _ := bookmarksOf(input)
	return &parsing{
		parser:   p,
		input:    input,
		tree:     &tree,
		treeNode: n.Child(0),
		marks:    marks,
		tally:    newTally(ctx, &p.opts, input, n.Pool),
	}
}

func (s *parsing) close() {
	for run := range s.window.All() {
		run.close()
	}
	s.tally.close()
	s.treeNode.Close()
}

// runParts takes every part to its end, and notes the files that the Splitter leaves out.
func (s *parsing) runParts(ctx context.Context, leftOut *report) error {
	partsCtx, cancel := context.WithCancelCause(ctx)
	s.cancel = cancel
	if s.opts.Parallel > 1 {
		partsCtx, s.lanes = joinLanes(partsCtx, s.opts.Parallel)
	}
	// Even if the Splitter panics, the parts have to end before what they use is closed.
	defer s.stop(ctx)

	err := s.splitAndRun(partsCtx, leftOut)
	if failed := s.fatal.Load(); failed != nil && ctx.Err() == nil {
		return s.tally.countPart(ctx, failed.part.Header, failed.index+1, failed.err)
	}
	return err
}

// stop cancels the parts that still run, and waits for them.
func (s *parsing) stop(ctx context.Context) {
	s.cancel(errOtherPartFailed)
	if s.lanes != nil {
		// The parts may need the slot to end. It is denied only once ctx has ended.
		_ = slot.Idle(ctx, s.running.Wait)
	}
}

func (s *parsing) splitAndRun(ctx context.Context, leftOut *report) error {
	finished := s.tally.Parts
	var index int64
	for part, err := range splitWithinLimits(withSkipReport(ctx, leftOut.addSkip), s.split, s.input, &s.opts) {
		if err != nil {
			return err
		}
		if index >= finished {
			if err := s.begin(ctx, part, index); err != nil {
				return err
			}
		}
		index++
	}
	return s.settle(ctx, 0)
}

// begin runs a part, or starts it if parts run in parallel.
func (s *parsing) begin(ctx context.Context, part *entity, index int64) error {
	run := s.newRun(part, index)
	s.window.Push(run)
	if s.lanes == nil {
		run.run(ctx)
		close(run.done)
		return s.settle(ctx, 0)
	}

	if err := s.takeLane(ctx); err != nil {
		return err
	}
	s.running.Go(func() { s.runParallel(ctx, run) })
	return s.settle(ctx, windowPerLane*s.opts.Parallel)
}

// runParallel takes a part that has a lane to its end, beside the handler's own goroutine.
func (s *parsing) runParallel(ctx context.Context, run *partRun) {
	ctx, endFork := clock.Fork(ctx)
	defer endFork()
	holder := slot.From(ctx)
	if err := holder.Enter(ctx); err != nil {
		run.err = err
	}
	defer holder.Leave()

	defer s.endParallel(run)
	guard.Run("the handler", func() { run.run(ctx) }, func(crash *guard.PanicError) {
		logPanic(loggerOf(ctx), crash)
		run.err = crash
	})
}

// newRun spools a part, whose Body lasts only until the next, and makes it a part of the tree.
func (s *parsing) newRun(split *entity, index int64) *partRun {
	run := &partRun{parsing: s, index: index, done: make(chan struct{})}
	run.payload, run.checksum, run.err = spoolBody(s.treeNode.Pool, split.Body)

	part := *split
	part.Body = nil
	part.ID = s.input.ID
	part.Parent = s.tree
	part.Peer = s.input.Peer
	part.Conn = s.input.Conn
	part.Claim = s.input.Claim
	part.Retries = s.input.Retries
	part.Resumed = s.marks.at(partStep(index))
	part.Place = pipestream.Place(place.Place(s.input.Place).Child(index))
	part.Place.Piece = split.Place.Piece
	part.Place.SameName = s.previous != nil && haveSameName(s.previous, &part)

	run.part = &part
	s.previous = &part
	return run
}

// takeLane waits until one more part may run.
func (s *parsing) takeLane(ctx context.Context) error {
	for ctx.Err() == nil {
		changed := s.lanes.tryTake()
		if changed == nil {
			return nil
		}
		awaitIdle(ctx, changed)
	}
	return context.Cause(ctx)
}

// awaitIdle waits for parts without the handler's slot, until done is closed or ctx ends.
// The entity's timeout runs meanwhile only if one of them is at work.
func awaitIdle(ctx context.Context, done <-chan struct{}) {
	// A slot is denied only once ctx has ended.
	_ = slot.Idle(ctx, func() {
		resume := clock.Pause(ctx)
		defer resume()
		select {
		case <-done:
		case <-ctx.Done():
		}
	})
}

// endParallel ends a part that has had a lane. One that fails a strict policy stops the others at once.
func (s *parsing) endParallel(run *partRun) {
	isFatal := run.err != nil && !isPause(run.err) && s.opts.isStrict()
	if isFatal && !run.cancelled {
		s.fatal.CompareAndSwap(nil, run)
		s.cancel(errOtherPartFailed)
	}
	s.lanes.release()
	close(run.done)
}

// settle enters the parts that have ended in the tally, in order. It waits for them while more than keep are left.
func (s *parsing) settle(ctx context.Context, keep int) error {
	for s.window.Len() > 0 {
		oldest := s.window.At(0)
		if !oldest.isDone() {
			if s.window.Len() <= keep {
				return nil
			}
			awaitIdle(ctx, oldest.done)
		}
		if ctx.Err() != nil {
			// The entity has been cancelled, which is no failure of this part.
			return cmp.Or(oldest.errIfDone(), context.Cause(ctx))
		}

		if err := s.enter(ctx, oldest); err != nil {
			return err
		}
		s.window.Pop()
		oldest.close()
	}
	return nil
}

// enter puts the outcome of a part in the tally. It returns an error only if that ends or pauses the whole entity.
func (s *parsing) enter(ctx context.Context, run *partRun) error {
	if isPause(run.err) {
		return s.pause(ctx, partStep(run.index), run.err)
	}
	if run.err == nil && run.result.written {
		result := run.result
		if err := s.tally.addResult(run.name(), run.part.Header, result.writer.Header, result.content.Reader()); err != nil {
			return err
		}
	}
	return s.tally.countPart(ctx, run.part.Header, run.index+1, run.err)
}

// finishTree runs the stages that have held parts with the tree, which has met its policy.
func (s *parsing) finishTree(ctx context.Context) error {
	s.treeNode.Miss(s.tally.Failed)
	if !s.treeNode.HasHolds() {
		s.treeNode.Pass()
		return nil
	}

	// The tree takes its attempts as a part does.
	const step = "tree"
	tree := *s.tree
	tree.Resumed = s.marks.at(step)
	run := &partRun{parsing: s, part: &tree, isTree: true}
	defer run.close()
	run.run(ctx)
	if isPause(run.err) {
		return s.pause(ctx, step, run.err)
	}
	if run.err != nil || !run.result.written {
		return run.err
	}
	return s.tally.addResult("", tree.Header, run.result.writer.Header, run.result.content.Reader())
}
