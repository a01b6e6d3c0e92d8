package transfer

import (
	"context"
	"errors"
	"fmt"

	"github.com/triwire/triwire/pipestream"
)

// toleratesMissingParts reports whether a file may have a result although some of its parts failed.
func (t *Transfer) toleratesMissingParts() bool {
	return t.Policy != nil && t.Policy.Mode != pipestream.Strict
}

// mayDefer reports whether a part that fails may bring a claim.
func (t *Transfer) mayDefer() bool {
	if t.Policy == nil {
		return false
	}
	return t.Policy.OnFailure == pipestream.Defer || t.Policy.OnTimeout == pipestream.Defer
}

// gatherAll gathers each Source from sent, until that is closed or the transfer breaks down.
func (t *Transfer) gatherAll(ctx context.Context, root *pipestream.Tree, sent <-chan Source) error {
	defer t.awaitCommits()
	for {
		select {
		case source, ok := <-sent:
			if !ok {
				return context.Cause(ctx) // This is nil unless ctx is what stopped the sending.
			}
			if err := t.gather(ctx, root, source); err != nil {
				return err
			}
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// gather writes the result of one Source. It returns an error only if the transfer cannot go on.
func (t *Transfer) gather(ctx context.Context, root *pipestream.Tree, source Source) error {
	switch source.kind {
	case kindSpecial:
		t.counts.Skipped++
		return nil
	case kindFolder:
		if !t.KeepFolders {
			return nil
		}
		return t.Dest.MakeFolder(source.Name)
	}

	file := t.gatherFile(ctx, root, source)
	if ctx.Err() != nil {
		file.finish()
		return context.Cause(ctx)
	}
	t.startCommit(file)

	if t.In.isFolder {
		return nil // The other files go on, whatever becomes of this one.
	}
	t.awaitCommits()
	return file.err
}

// gatherFile takes the results of a file's parts from root, and then that of the
// file's own tree, which has a body if the processor joins the parts itself.
func (t *Transfer) gatherFile(ctx context.Context, root *pipestream.Tree, source Source) *resultFile {
	file := &resultFile{source: source}
	file.out, file.err = t.Dest.Create(source.Name)

	// Even a file that has failed is read to its end if the results of other
	// files follow, or if its remaining parts may bring claims.
	readToEnd := t.In.isFolder || t.mayDefer()

	for result, err := range root.Results(ctx) {
		isLast := result.Tree != nil
		switch {
		case err == nil:
			file.write(result.Body)
		case isLast || ctx.Err() != nil:
			file.fail(err)
		default:
			t.partFailed(file, result.Index, WithPeerOption(err))
		}

		if isLast {
			break
		}
		if file.err != nil && !readToEnd {
			break
		}
		t.recordCommitted()
		if file.err == nil && t.OnPart != nil {
			t.OnPart(source, result)
		}
	}
	return file
}

// partFailed reports a part's claim, if it has one, and then makes the file
// partial or fails it, as the policy says.
func (t *Transfer) partFailed(file *resultFile, index int64, err error) {
	number := index + 1
	part := fmt.Sprintf("%s, part %d", file.source.Name, number)

	failure, ok := errors.AsType[*pipestream.Error](err)
	isDeferred := ok && failure.Claim != nil
	if isDeferred && t.OnDeferred != nil {
		t.OnDeferred(failure, part)
	}

	if !t.toleratesMissingParts() {
		file.fail(fmt.Errorf("part %d: %w", number, err))
		return
	}
	file.partial = true
	t.listFailure(part, err)
}

// gatherRoot takes the last result, which is that of the tree of all the files.
func (t *Transfer) gatherRoot(ctx context.Context, root *pipestream.Tree) {
	for result, err := range root.Results(ctx) {
		t.rootErr = err
		if result.Size > 0 {
			t.failures = append(t.failures, "the processor's result for the document as a whole has no file, and is left out")
		}
	}
}
