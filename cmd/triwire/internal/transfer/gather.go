package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/cmd/triwire/internal/output"
	"github.com/triwire/triwire/pipestream"
)

// partialSuffix follows the name of a result that lacks parts.
const partialSuffix = ".partial"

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
	file.finish()
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	t.record(file)

	if t.In.isFolder {
		return nil // The other files go on, whatever became of this one.
	}
	return file.err
}

// A resultFile is the result of one Source, while it is being written.
type resultFile struct {
	source  Source
	out     output.File // nil if it could not be created
	partial bool        // parts are missing, which the policy tolerates
	err     error       // the first failure, after which nothing is written
}

func (f *resultFile) fail(err error) {
	if f.err == nil {
		f.err = err
	}
}

func (f *resultFile) write(body io.Reader) {
	if f.err == nil {
		_, f.err = io.Copy(f.out, body)
	}
}

// finish commits the result, or discards it after a failure.
func (f *resultFile) finish() {
	if f.err == nil {
		suffix := ""
		if f.partial {
			suffix = partialSuffix
		}
		f.err = f.out.Commit(suffix)
	}
	if f.err != nil && f.out != nil {
		f.out.Discard()
	}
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
			t.partFailed(file, result.Index, err)
		}

		if isLast {
			break
		}
		if file.err != nil && !readToEnd {
			break
		}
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
