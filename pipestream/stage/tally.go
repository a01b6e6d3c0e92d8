package stage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/internal/printable"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// These bound the list under [KeyFailures], and each line of it.
const (
	maxListedFailures = 10
	maxFailureBytes   = 500
)

// A tally keeps the results and failures of one entity's parts. The results wait in
// a buffer, since their header is to say what is missing.
//
// A tally has no lock. One goroutine at a time owns it.
type tally struct {
	opts *ParseOptions
	pool *family.Pool

	results *spool.Buffer     // all results so far, joined
	header  pipestream.Header // the content type and layer of the first result that has bytes

	parts    int64    // how many parts have ended
	failed   int64    // how many of those the policy went without
	failures []string // why the first few failed
}

func newTally(opts *ParseOptions, pool *family.Pool) *tally {
	return &tally{opts: opts, pool: pool, results: pool.NewBuffer()}
}

func (t *tally) close() { t.results.Close() }

// addResult appends one result to the others.
func (t *tally) addResult(h pipestream.Header, body io.Reader) error {
	if t.results.Len() == 0 {
		t.header = pipestream.Header{ContentType: h.ContentType, Layer: h.Layer}
	}
	_, err := io.Copy(t.results, body)
	return err
}

// addResultOf appends what produce writes. If produce fails, nothing of that is kept.
func (t *tally) addResultOf(produce producer) error {
	result := t.pool.NewBuffer()
	defer result.Close()
	header, err := produceTo(result, produce)
	if err != nil {
		return err
	}
	return t.addResult(header, result.Reader())
}

// countPart records that a part has ended, with a failure or with nil. It returns an
// error if that ends the entity too, as any failure does under a strict policy.
func (t *tally) countPart(ctx context.Context, part pipestream.Header, failure error) error {
	t.parts++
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
	failure = fmt.Errorf("%s: %w", partName(part, t.parts), failure)
	if t.opts.Policy == nil || t.opts.Policy.Mode == pipestream.Strict {
		return failure
	}

	t.failed++
	if len(t.failures) < maxListedFailures {
		text := failure.Error()
		text = text[:min(len(text), maxFailureBytes)]
		t.failures = append(t.failures, printable.String(text))
	}
	return nil
}

// checkPolicy fails if too few of the parts have completed.
func (t *tally) checkPolicy() error {
	if t.opts.Policy.Met(t.parts, t.parts-t.failed) {
		return nil
	}
	return errorf(pipestream.CodePolicyNotMet, "%d of its %d parts failed, such as %s", t.failed, t.parts, t.failures[0])
}

// respond makes the joined results the entity's own. With neither bytes nor a failure to report, there is no result.
func (t *tally) respond(w *writer) error {
	if t.failed == 0 && t.results.Len() == 0 {
		return nil
	}
	header := t.header
	if t.failed > 0 {
		header.Metadata = map[string]string{
			KeyMissing:  strconv.FormatInt(t.failed, 10),
			KeyFailures: strings.Join(t.failures, "\n"),
		}
	}
	return respond(w, header, t.results.Reader())
}
