package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/pipestream"
)

const (
	partialSuffix = ".partial"
	// maxFailures is how many lines the closing list holds. More are printed as they come.
	maxFailures = 10_000
)

func (t *Transfer) tolerant() bool { return t.Policy != nil && t.Policy.Mode != pipestream.Strict }

// defers says that every part has to be waited for, since it may bring a claim.
func (t *Transfer) defers() bool {
	return t.Policy != nil && (t.Policy.OnFailure == pipestream.Defer || t.Policy.OnTimeout == pipestream.Defer)
}

func (t *Transfer) gather(ctx context.Context, root *pipestream.Tree, s Source) error {
	switch s.kind {
	case special:
		t.Skipped++
		return nil
	case folder:
		if !t.KeepFolders {
			return nil
		}
		return t.Dest.MakeFolder(s.Name)
	}
	err := t.gatherFile(ctx, root, s)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if t.Files++; err != nil {
		t.Failed++
	}
	if t.OnFile != nil {
		t.OnFile(s, err)
	}
	if err != nil && t.In.IsFolder {
		t.list("%s: %v", s.Name, err)
		return nil
	}
	return err
}

// gatherFile takes the results up to that of the file's own tree, which follows
// its parts, and has the result of a processor that joins them itself.
func (t *Transfer) gatherFile(ctx context.Context, root *pipestream.Tree, s Source) error {
	out, failure := t.Dest.Create(s.Name)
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
		if r.Tree != nil || failure != nil && !t.In.IsFolder && !t.defers() {
			break
		}
		if failure == nil && t.OnPart != nil {
			t.OnPart(s, r)
		}
	}
	if failure == nil {
		failure = out.Commit(suffix)
	}
	if failure != nil && out != nil {
		out.Discard()
	} else if suffix != "" {
		t.partial++
	}
	return failure
}

// partFailed reports whether the file may do without the part.
func (t *Transfer) partFailed(s Source, r pipestream.Result, err error) bool {
	what := fmt.Sprintf("%s, part %d", s.Name, r.Index+1)
	if e, ok := errors.AsType[*pipestream.Error](err); ok && e.Claim != nil && t.OnDeferred != nil {
		t.OnDeferred(e, what)
	}
	if t.tolerant() {
		t.list("%s: %v", what, err)
	}
	return t.tolerant()
}

func (t *Transfer) list(format string, args ...any) {
	if t.failures = append(t.failures, fmt.Sprintf(format, args...)); len(t.failures) == maxFailures {
		t.printFailures()
	}
}

func (t *Transfer) printFailures() {
	for _, line := range t.failures {
		cli.Warn("%s", line)
	}
	t.failures = nil
}

// Finish prints the closing list, and returns an error unless every file is whole.
// breakdown is what run returned.
func (t *Transfer) Finish(breakdown error) error {
	t.printFailures()
	if t.Skipped > 0 {
		cli.Warn("left out, as links or other special files: %d", t.Skipped)
	}
	if breakdown != nil || t.Failed+t.partial == 0 {
		return breakdown
	}
	err := fmt.Errorf("%d of %d files failed", t.Failed, t.Files)
	if t.partial > 0 {
		err = fmt.Errorf("%d of %d files lack parts, and %d failed", t.partial, t.Files, t.Failed)
	}
	if t.tolerant() && t.verdict == nil {
		return cli.WithStatus(err, cli.ExitPartial)
	}
	return err
}
