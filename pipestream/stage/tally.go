package stage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"strings"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// A tally keeps the results and failures of one entity's parts. The results wait in
// a buffer, since their header is to say what is missing.
//
// A tally has no lock. One goroutine at a time owns it.
type tally struct {
	opts  *ParseOptions
	whole *entity

	results *spool.Buffer // all results so far, joined
	counts
}

// counts are all that a tally has beside the bytes of the results. They are stored in a bookmark.
type counts struct {
	// Header is that of the first result that has bytes, or else of the first.
	Header *pipestream.Header `json:"header"`
	// Parts counts those that have ended, and Failed those of them that the policy went without.
	Parts  int64 `json:"parts"`
	Failed int64 `json:"failed"`
	// Report has those, and what the results of the others lack.
	Report report `json:"report"`
}

func newTally(ctx context.Context, opts *ParseOptions, whole *entity, pool *family.Pool) *tally {
	t := &tally{opts: opts, whole: whole, results: pool.NewBuffer()}
	// The report has to leave room in the result's header.
	t.Report.limit = min(opts.MaxReportBytes, maxHeaderBytes(ctx)/2)
	return t
}

func (t *tally) close() { t.results.Close() }

// addResult appends the result of an input to the others. name is empty if the input is the parts' tree.
func (t *tally) addResult(name string, input, h pipestream.Header, body io.Reader) error {
	if hasOwnReport(h, input) {
		t.Report.addHeader(h, name)
	}
	wasEmpty := t.results.Len() == 0
	if _, err := io.Copy(t.results, body); err != nil {
		return err
	}

	hasFirstBytes := wasEmpty && t.results.Len() > 0
	if hasFirstBytes || t.Header == nil {
		t.Header = new(t.headerOfAll(h))
	}
	return nil
}

// headerOfAll returns what the header of one result says of all of them, joined.
func (t *tally) headerOfAll(h pipestream.Header) pipestream.Header {
	h.Policy = nil
	h.Metadata = maps.Clone(h.Metadata)
	maps.DeleteFunc(h.Metadata, func(key, value string) bool {
		isTheWholes := value == t.whole.Metadata[key]
		return describesOnlyAPart(key) && !isTheWholes
	})
	return h
}

// countPart records that a part has ended, with a failure or with nil. number counts from 1. It
// returns an error if that ends the entity too, as any failure does under a strict policy.
func (t *tally) countPart(ctx context.Context, part pipestream.Header, number int64, failure error) error {
	t.Parts++
	if failure == nil {
		return nil
	}
	if t.opts.OnFailure != nil {
		t.opts.OnFailure(ctx, part, failure)
	}

	// From here on the failure's text may go to the peer.
	if crash, ok := errors.AsType[*guard.PanicError](failure); ok {
		failure = crashError(crash)
	}
	name := partName(part, t.whole, number)
	named := fmt.Errorf("%s: %w", name, failure)
	if isNamedAlready(failure, name) {
		named = failure
	}
	if t.opts.isStrict() {
		return named
	}

	if job := jobOf(ctx); job != nil {
		job.PartFailed(name, failure)
	}
	t.Failed++
	t.Report.addFailure(named)
	return nil
}

// isNamedAlready reports whether the text of a part's failure begins with a name that says at least as much as name.
func isNamedAlready(failure error, name string) bool {
	text := failure.Error()
	return strings.HasPrefix(text, name+": ") || strings.HasPrefix(text, name+", part ")
}

// checkPolicy fails if too few of the parts have completed.
func (t *tally) checkPolicy() error {
	if t.opts.Policy.Met(t.Parts, t.Parts-t.Failed) {
		return nil
	}
	return errorf(pipestream.CodePolicyNotMet, "%d of its %d parts failed, such as %s", t.Failed, t.Parts, t.Report.Failures.First[0])
}

// respond makes the joined results the entity's own, with the files that its Splitter
// has left out. With no bytes, no metadata and nothing to report, there is no result.
func (t *tally) respond(w *writer, leftOut *report) error {
	t.Report.addHeader(leftOut.writeTo(pipestream.Header{}), "")
	var header pipestream.Header
	if t.Header != nil {
		header = *t.Header
	}
	header = t.Report.writeTo(header)
	if len(header.Metadata) == 0 && t.results.Len() == 0 {
		return nil
	}
	return respond(w, header, t.results.Reader())
}
