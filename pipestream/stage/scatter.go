package stage

import (
	"context"
	"errors"
	"iter"
	"sync"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/place"
)

// Scatter is the draft's PARSE, over another processor. It sends the parts there
// as a tree while it reads the payload, and seals that only once the payload is
// verified. So a [Sink] there commits each entity of this processor's as one document.
// The result is as for [Parse].
func Scatter(split Splitter, to pipestream.Sender, opts *ParseOptions) pipestream.Handler {
	s := &scatterer{split: split, to: to, opts: opts.withDefaults()}
	return nodeHandler(s.serve)
}

// A scatterer is the stage that [Scatter] returns. Its fields do not change.
type scatterer struct {
	split Splitter
	to    pipestream.Sender
	opts  ParseOptions
}

// serve sends the parts on the handler's goroutine, while a second one collects their
// results. Either stops the other, and the tree, by cancelling ctx with its error.
func (s *scatterer) serve(ctx context.Context, w *writer, e *entity, n *node) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	header := forwardedHeader(e)
	header.Policy = s.opts.Policy
	tree, err := s.to.Dehydrate(standingFor(ctx, e, header.Policy), header, nil)
	if err != nil {
		return err
	}

	// The collector owns the tally until collector.Wait returns, so the tally needs no lock.
	t := newTally(ctx, &s.opts, e, n.Pool)
	defer t.close()
	var collector sync.WaitGroup
	collector.Go(func() {
		collect := func() {
			if err := collectResults(ctx, tree, t); err != nil {
				cancel(err)
			}
		}
		guard.Run("ParseOptions.OnFailure", collect, func(crash *guard.PanicError) {
			cancel(crashError(crash))
		})
	})
	// Even if the Splitter panics, the collector has to end before the tally is closed.
	defer func() {
		cancel(nil)
		collector.Wait()
	}()

	leftOut := &report{limit: t.Report.limit}
	if err := s.sendAndSeal(withSkipReport(ctx, leftOut.addSkip), tree, e); err != nil {
		cancel(err)
	}
	collector.Wait()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	n.Miss(t.Report.Missing)
	return t.respond(w, leftOut)
}

// sendAndSeal sends the parts of e, and seals their tree once the payload of e is verified.
func (s *scatterer) sendAndSeal(ctx context.Context, tree *pipestream.Tree, e *entity) error {
	if err := Send(ctx, tree, splitWithinLimits(ctx, s.split, e, &s.opts)); err != nil {
		return err
	}
	if err := drain(e.Body); err != nil {
		return err
	}
	tree.Seal()
	return nil
}

// collectResults enters the results of a tree in t, until the tree ends or there is no point in going on.
func collectResults(ctx context.Context, tree *pipestream.Tree, t *tally) error {
	for r, failure := range tree.Results(ctx) {
		if failure == nil {
			name := partName(r.Input, t.whole, t.Parts+1)
			if r.Tree == tree {
				name = ""
			}
			if err := t.addResult(name, r.Input, r.Header, r.Body); err != nil {
				return err
			}
		}

		// Once ctx has ended, an error is not the fault of the part that it comes with.
		isPartsOutcome := r.Tree != tree && ctx.Err() == nil
		if isPartsOutcome {
			if err := t.countPart(ctx, r.Input, t.Parts+1, failure); err != nil {
				return err
			}
			continue
		}

		// The tally can name a part that failed, which the other processor's error does not.
		if errors.Is(failure, pipestream.CodePolicyNotMet) {
			if err := t.checkPolicy(); err != nil {
				return err
			}
		}
		if failure != nil {
			return failure
		}
	}
	return nil
}

// Send adds the parts to a tree, each as one payload however large it is. A file of a
// [Folder] or an [Archive] that cannot be read becomes a part that has failed. After
// an error the tree lacks the rest, and should be cancelled.
func Send(ctx context.Context, tree *pipestream.Tree, parts iter.Seq2[*pipestream.Entity, error]) error {
	pool := poolOf(ctx)
	for part, err := range parts {
		if isRepeat(part, err) {
			continue
		}
		if err != nil {
			return err
		}
		if err := sendPart(ctx, tree, part, pool); err != nil {
			return err
		}
	}
	return nil
}

func sendPart(ctx context.Context, tree *pipestream.Tree, part *entity, pool *family.Pool) error {
	// A Tree would cut a payload that cannot be rewound into several parts.
	body, release, err := pool.Whole(part.Body)
	if isUnreadable(err) {
		return sendFailure(ctx, tree, part.Header, err)
	}
	if err != nil {
		return err
	}
	defer release()

	if part.Place.Piece {
		ctx = place.AsPiece(ctx)
	}
	return tree.Send(ctx, part.Header, body)
}

// sendFailure adds a part that has failed with cause, so that the tree's policy judges it and its processor misses it.
func sendFailure(ctx context.Context, tree *pipestream.Tree, h pipestream.Header, cause error) error {
	failed, err := tree.Dehydrate(ctx, h)
	if err != nil {
		return errors.Join(cause, err)
	}
	failed.Cancel(cause)
	return nil
}
