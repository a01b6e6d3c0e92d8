package stage

import (
	"cmp"
	"context"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/pipestream"
)

// ParseOptions configure [Parse] and [Scatter]. Nil and the zero value give the defaults.
type ParseOptions struct {
	// Policy says how many parts may fail. The default is none. Parse uses only its
	// mode, and Scatter has the other processor carry out its actions too.
	Policy *pipestream.Policy
	// OnFailure, if set, is told of each part that did not complete.
	OnFailure func(ctx context.Context, part pipestream.Header, err error)

	// PartsPerMB bounds the parts for each megabyte of the payload, and a shorter
	// one may have as many. Past it is [pipestream.CodeEntityTooLarge]. The default is 1,000.
	PartsPerMB int64
	// MaxDepth bounds the splits that may lead to a part, by its [KeyDepth]. Past it
	// is [pipestream.CodeDepthExceeded]. The default is 7.
	MaxDepth int
}

const defaultMaxDepth = 7

func (o *ParseOptions) withDefaults() ParseOptions {
	opts := option.Copy(o)
	option.Default(&opts.PartsPerMB, 1000)
	option.Default(&opts.MaxDepth, defaultMaxDepth)
	return opts
}

// Parse is the draft's PARSE, in this process. Once the payload is verified, it
// splits that, and gives next one part after another as the parts of a tree. Their
// results, joined in order, are its own.
//
// If the policy has let parts fail, the result has [KeyMissing] and [KeyFailures].
// An error of the Splitter always fails the entity.
func Parse(split Splitter, next pipestream.Handler, opts *ParseOptions) pipestream.Handler {
	p := &parser{split: split, next: orEcho(next), opts: opts.withDefaults()}
	return nodeHandler(p.serve)
}

// A parser is the stage that [Parse] returns. Its fields do not change, and it starts no goroutine.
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

	// To its parts, e is their tree, and a tree has no Body.
	tree := *e
	tree.Body = nil
	treeNode := n.Child(0)
	defer treeNode.Close()
	t := newTally(&p.opts, n.Pool)
	defer t.close()

	for part, err := range splitWithinLimits(ctx, p.split, &input, &p.opts) {
		if err != nil {
			return err
		}
		part.ID = e.ID
		part.Parent = &tree
		part.Peer = e.Peer
		part.Conn = e.Conn
		if err := p.servePart(ctx, part, treeNode, t); err != nil {
			return err
		}
	}
	if err := t.checkPolicy(); err != nil {
		return err
	}

	treeNode.Miss(t.failed)
	err = t.addResultOf(func(out *writer) error {
		return treeNode.Finish(treeNode.Enter(ctx), out, &tree)
	})
	if err != nil {
		return err
	}
	treeNode.Pass()
	return t.respond(w)
}

// servePart runs the next stage for one part, and enters the outcome in t. It returns
// an error only if that ends the whole entity.
func (p *parser) servePart(ctx context.Context, part *entity, treeNode *node, t *tally) error {
	n := treeNode.Child(uint32(t.parts))
	defer n.Close()
	err := t.addResultOf(func(out *writer) error {
		ctx := n.Enter(ctx)
		if err := p.next.ServeEntity(ctx, out, part); err != nil {
			return err
		}
		return n.Finish(ctx, out, part)
	})
	if err == nil {
		n.Pass()
	}

	if ctx.Err() != nil {
		// The entity has been cancelled, which is no failure of this part.
		return cmp.Or(err, context.Cause(ctx))
	}
	if isPause(err) {
		return err // only the whole entity can be paused
	}
	return t.countPart(ctx, part.Header, err)
}
