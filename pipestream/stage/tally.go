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
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// nameOf says which part is meant. number counts from 1, and is 0 for the entity itself.
func nameOf(h pipestream.Header, number int64) string {
	switch name, ok := h.Metadata[KeyPath]; {
	case ok:
		return strconv.Quote(name)
	case number > 0:
		return "part " + strconv.FormatInt(number, 10)
	}
	return "the entity"
}

// A tally keeps the results and failures of one entity's parts. The results wait,
// since their header is to say what is missing.
type tally struct {
	opts          *ParseOptions
	results       *spool.Buffer
	header        pipestream.Header // of the first result
	parts, failed int64
	failures      []string
}

const (
	shownFailures = 10
	shownBytes    = 500
)

func (t *tally) add(h pipestream.Header, body io.Reader) error {
	if t.results.Len() == 0 {
		t.header = pipestream.Header{ContentType: h.ContentType, Layer: h.Layer}
	}
	return copying(body)(t.results)
}

// keep adds what produce writes, unless it fails.
func (t *tally) keep(n *node, produce func(*writer) error) error {
	result := n.Pool.NewBuffer()
	defer result.Close()
	out := pipestream.NewResultWriter(result)
	if err := produceInto(out, produce); err != nil {
		return err
	}
	return t.add(out.Header, result.Reader())
}

// count takes a part's outcome. Under a strict policy, a failure ends the entity.
func (t *tally) count(ctx context.Context, part pipestream.Header, err error) error {
	if t.parts++; err == nil {
		return nil
	}
	if t.opts.OnFailure != nil {
		t.opts.OnFailure(ctx, part, err)
	}
	if crash, ok := errors.AsType[*guard.PanicError](err); ok {
		err = crashError(crash)
	}
	err = fmt.Errorf("%s: %w", nameOf(part, t.parts), err)
	if t.opts.Policy == nil || t.opts.Policy.Mode == pipestream.Strict {
		return err
	}
	if t.failed++; len(t.failures) < shownFailures {
		text := err.Error()
		t.failures = append(t.failures, printable.String(text[:min(len(text), shownBytes)]))
	}
	return nil
}

func (t *tally) verdict() error {
	if t.opts.Policy.Met(t.parts, t.parts-t.failed) {
		return nil
	}
	return refuse(pipestream.CodePolicyNotMet, "%d of its %d parts failed, such as %s", t.failed, t.parts, t.failures[0])
}

func (t *tally) respond(w *writer) error {
	if t.failed > 0 {
		t.header.Metadata = map[string]string{KeyMissing: strconv.FormatInt(t.failed, 10), KeyFailures: strings.Join(t.failures, "\n")}
	} else if t.results.Len() == 0 {
		return nil
	}
	return respond(w, t.header, t.results.Reader())
}
