package pipestream

import (
	"context"
	"io"
	"iter"
)

// A Result is what came back for one part of a [Tree].
type Result struct {
	// Header is the one that the processor gave the result.
	Header
	// Body is the verified result, and can be read until the loop moves on. It is
	// empty if there is none. Several results for one part follow each other in it.
	Body io.Reader
	// Size is the length of Body.
	Size int64

	// Input is the header that the part was sent with.
	Input Header
	// Index counts the parts of the part's own tree from 0.
	Index int64
	// Tree is set if the part is a tree. It has finished, so its Wait returns at once.
	Tree *Tree
}

// Results yields a Result for each part of the document, nested ones included,
// in the order in which they were sent. A nested tree takes its place when it is
// sealed, after its own parts. The sequence ends when the outermost tree has
// finished. That one is yielded, last, only if it failed or has a result itself.
//
// A part that failed is yielded with its error, and the loop may go on. If ctx
// ends or the document is cancelled, a last error is yielded with an empty Result.
//
// All trees of a document share one sequence, and each Result is yielded once.
// A loop that was left can be taken up again by another call.
func (t *Tree) Results(ctx context.Context) iter.Seq2[Result, error] {
	doc := t.doc
	return func(yield func(Result, error) bool) {
		for {
			p, err := doc.next(ctx)
			if err != nil {
				yield(Result{Body: io.MultiReader()}, err)
				return
			}
			if p == nil {
				return
			}
			if !doc.yieldResult(p, yield) {
				return
			}
		}
	}
}

// yieldResult shows a finished part to a loop over the results, and reports whether that goes on.
func (d *document) yieldResult(p *part, yield func(Result, error) bool) bool {
	defer d.release(p)
	answered := p.result
	if answered == nil {
		answered = &answer{}
	}
	result := Result{
		Header: answered.header,
		Body:   answered.reader(),
		Size:   answered.size(),
		Input:  p.input,
		Index:  p.index,
		Tree:   p.tree,
	}

	isEmptyRoot := p == d.root && p.err == nil && result.Size == 0
	if isEmptyRoot {
		return true
	}
	return yield(result, p.err)
}
