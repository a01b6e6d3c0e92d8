package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/pipestream"
)

const (
	partialSuffix = ".partial"
	// maxFailures is how many lines the closing list holds. More are printed as they come.
	maxFailures = 10_000
)

func (t *transfer) tolerant() bool { return t.policy != nil && t.policy.Mode != pipestream.Strict }

// defers says that every part has to be waited for, since it may bring a claim.
func (t *transfer) defers() bool {
	return t.policy != nil && (t.policy.OnFailure == pipestream.Defer || t.policy.OnTimeout == pipestream.Defer)
}

func (t *transfer) gather(ctx context.Context, root *pipestream.Tree, s source) error {
	switch s.kind {
	case special:
		t.skipped++
		return nil
	case folder:
		if !t.keepFolders {
			return nil
		}
		return t.dest.root.MkdirAll(s.name, 0o777)
	}
	err := t.gatherFile(ctx, root, s)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if t.files++; err != nil {
		t.failed++
	}
	if t.onFile != nil {
		t.onFile(s, err)
	}
	if err != nil && t.in.isFolder {
		t.list("%s: %v", s.name, err)
		return nil
	}
	return err
}

// gatherFile takes the results up to that of the file's own tree, which follows
// its parts, and has the result of a processor that joins them itself.
func (t *transfer) gatherFile(ctx context.Context, root *pipestream.Tree, s source) error {
	out, failure := t.dest.create(s)
	var suffix string
	for r, err := range root.Results(ctx) {
		switch {
		case err == nil:
			if failure == nil {
				_, failure = io.Copy(out, r.Body)
			}
		case r.Tree != nil || ctx.Err() != nil:
			failure = cmp.Or(failure, err)
		case t.partFailed(s, r, err):
			suffix = partialSuffix
		default:
			failure = cmp.Or(failure, fmt.Errorf("part %d: %w", r.Index+1, err))
		}
		if r.Tree != nil || failure != nil && !t.in.isFolder && !t.defers() {
			break
		}
		if failure == nil && t.onPart != nil {
			t.onPart(s, r)
		}
	}
	if failure == nil {
		failure = out.commit(suffix)
	}
	if failure != nil && out != nil {
		out.discard()
	} else if suffix != "" {
		t.partial++
	}
	return failure
}

// partFailed reports whether the file may do without the part.
func (t *transfer) partFailed(s source, r pipestream.Result, err error) bool {
	what := fmt.Sprintf("%s, part %d", s.name, r.Index+1)
	if e, ok := errors.AsType[*pipestream.Error](err); ok && e.Claim != nil && t.onDeferred != nil {
		t.onDeferred(e, what)
	}
	if t.tolerant() {
		t.list("%s: %v", what, err)
	}
	return t.tolerant()
}

func (t *transfer) list(format string, args ...any) {
	if t.failures = append(t.failures, fmt.Sprintf(format, args...)); len(t.failures) == maxFailures {
		t.printFailures()
	}
}

func (t *transfer) printFailures() {
	for _, line := range t.failures {
		warn("%s", line)
	}
	t.failures = nil
}

// finish prints the closing list, and returns an error unless every file is whole.
// breakdown is what run returned.
func (t *transfer) finish(breakdown error) error {
	t.printFailures()
	if t.skipped > 0 {
		warn("left out, as links or other special files: %d", t.skipped)
	}
	if breakdown != nil || t.failed+t.partial == 0 {
		return breakdown
	}
	err := fmt.Errorf("%d of %d files failed", t.failed, t.files)
	if t.partial > 0 {
		err = fmt.Errorf("%d of %d files lack parts, and %d failed", t.partial, t.files, t.failed)
	}
	if t.tolerant() && t.verdict == nil {
		return exitError{err, exitPartial}
	}
	return err
}
