package stage

import (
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
