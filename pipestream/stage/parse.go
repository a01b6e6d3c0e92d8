package stage

import (
	"context"
	"math"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
)

// ParseOptions configure [Parse] and [Scatter]. Nil and the zero value give the defaults.
type ParseOptions struct {
	// Policy says how many parts may fail, which by default is none, and what is done about
	// each. Scatter has the other processor carry out its actions, and Parse does so itself.
	//
	// For Parse, a part has a timeout only if Timeout or OnTimeout is set, and Defer is Skip, since only
	// a whole entity can have a claim. While OnFailure is Fail, a part has the retries of the entity's own policy.
	Policy *pipestream.Policy
	// OnFailure, if set, is told of each part that did not complete. The calls for one entity are in order.
	OnFailure func(ctx context.Context, part pipestream.Header, err error)
	// MaxReportBytes bounds the list under [KeyFailures]. The default is 32 KiB.
	MaxReportBytes int

	// Parallel is how many parts of one entity Parse runs at once. They share the bound
	// with those of any Parse behind it: the largest counts, and not the product. Together they are
	// one of the connection's handlers, but each counts towards [pipestream.Server.MaxHandlers].
	// Up to four times as many wait in the spool for an earlier one to end. The default is 1.
	Parallel int

	// PartsPerMB bounds the parts for each megabyte of the payload, and a shorter one may have as many.
	// Past it is [pipestream.CodeEntityTooLarge]. The default is 4,000, with 1,000 for up to a quarter of a megabyte.
	PartsPerMB int64
	// MaxDepth bounds the splits that may lead to a part, by its [KeyDepth]. Past it
	// is [pipestream.CodeDepthExceeded]. The default is 7.
	MaxDepth int
}

const (
	defaultMaxDepth       = 7
	defaultMaxReportBytes = 32 << 10
)

func (o *ParseOptions) withDefaults() ParseOptions {
	opts := option.Copy(o)
	option.Default(&opts.MaxReportBytes, defaultMaxReportBytes)
	option.Default(&opts.Parallel, 1)
	option.Default(&opts.MaxDepth, defaultMaxDepth)
	opts.Parallel = min(opts.Parallel, math.MaxInt/windowPerLane)
	return opts
}

// isStrict reports whether the failure of any part fails the entity.
func (o *ParseOptions) isStrict() bool {
	return o.Policy == nil || o.Policy.Mode == pipestream.Strict
}

// hasOwnAction reports whether the policy says what is done about a part that fails.
func (o *ParseOptions) hasOwnAction() bool {
	return o.Policy != nil && o.Policy.OnFailure != pipestream.Fail
}

// Parse is the draft's PARSE, in this process. Once the payload is verified, it splits
// that, and gives next the parts as those of a tree, each with its Checksum, Size and Place.
// Their results, joined in order, are its own, under the header of the first.
//
// A part that yields or is retried goes on alone, and no other is repeated. One that
// is deferred defers the entity, and has its stopping point again when that is redeemed.
//
// If the policy has let parts fail, here or in a Parse behind this one, the result has
// [KeyMissing] and [KeyFailures]. An error of the Splitter always fails the entity.
func Parse(split Splitter, next pipestream.Handler, opts *ParseOptions) pipestream.Handler {
	p := &parser{split: split, next: orEcho(next), opts: opts.withDefaults()}
	return nodeHandler(p.serve)
}

// A parser is the stage that [Parse] returns. Its fields do not change.
type parser struct {
	split Splitter
	next  pipestream.Handler
	opts  ParseOptions
}

// serve does for the parts of e what a connection does for those of a tree. It gives
// each a node, and lets the stages that hold parts finish once the policy is met.
func (p *parser) serve(ctx context.Context, w *writer, e *entity, n *node) error {
	body, release, err := n.Pool.Whole(e.Body)
	if err != nil {
		return err
	}
	defer release()
	input := *e
	input.Body = body
	input.Size = body.Size()

	s := newParsing(ctx, p, &input, n)
	defer s.close()
	if err := s.resume(); err != nil {
		return err
	}
	leftOut := &report{limit: s.tally.Report.limit}
	if err := s.runParts(ctx, leftOut); err != nil {
		return err
	}
	if err := s.tally.checkPolicy(); err != nil {
		return err
	}

	if err := s.finishTree(ctx); err != nil {
		return err
	}
	return s.tally.respond(w, leftOut)
}
