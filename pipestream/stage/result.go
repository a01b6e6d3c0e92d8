package stage

import (
	"maps"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// A result is what one call of a handler writes, kept until it is known to count.
type result struct {
	writer  *writer
	content *spool.Buffer
	written bool  // tells an empty result from none
	err     error // of the first write that failed
	// quiet keeps a failed write from the handler, which would fail other entities for it.
	quiet bool
}

func newResult(pool *family.Pool) *result {
	r := &result{content: pool.NewBuffer()}
	r.writer = pipestream.NewResultWriter(r)
	return r
}

func (r *result) Write(p []byte) (int, error) {
	r.written = true
	if r.err == nil {
		_, r.err = r.content.Write(p)
	}
	if r.err != nil && !r.quiet {
		return 0, r.err
	}
	return len(p), nil
}

// copyTo makes r the result of w.
func (r *result) copyTo(w *writer) error {
	if r.err != nil {
		return r.err
	}
	if !r.written {
		return nil
	}
	return respond(w, r.writer.Header, r.content.Reader())
}

func (r *result) close() { r.content.Close() }

// A relay passes a result on as it is written, and notes whether there was one.
type relay struct {
	writer  *writer
	dst     *writer
	earlier pipestream.Header // is what dst had at first
	written bool
}

func newRelay(dst *writer) *relay {
	r := &relay{dst: dst, earlier: dst.Header}
	r.writer = pipestream.NewResultWriter(r)
	r.writer.Header = dst.Header
	r.writer.Header.Metadata = maps.Clone(dst.Header.Metadata)
	return r
}

func (r *relay) Write(p []byte) (int, error) {
	r.written = true
	r.dst.Header = r.writer.Header
	return r.dst.Write(p)
}

// finish passes on the header as the handler has left it. The report of a stage that
// has written to the same result before stays, whatever the handler has done with it.
func (r *relay) finish() {
	r.dst.Header = withReportOf(r.writer.Header, r.earlier)
}
