package stage

import (
	"cmp"
	"context"
	"errors"
	"io"
	"iter"
	"strconv"

	"github.com/triwire/triwire/internal/guard"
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

func (o *ParseOptions) withDefaults() (opts ParseOptions) {
	if o != nil {
		opts = *o
	}
	opts.PartsPerMB, opts.MaxDepth = positive(opts.PartsPerMB, 1000), positive(opts.MaxDepth, defaultMaxDepth)
	return opts
}

// Parse is the draft's PARSE, in this process. Once the payload is verified, it
// splits that, and gives next one part after another as the parts of a tree. Their
// results, joined in order, are its own.
//
// If the policy has let parts fail, the result has [KeyMissing] and [KeyFailures].
// An error of the Splitter always fails the entity.
func Parse(split Splitter, next pipestream.Handler, opts *ParseOptions) pipestream.Handler {
	next, o := orReturn(next), opts.withDefaults()
	return handler(func(ctx context.Context, w *writer, e *entity, n *node) error {
		body, release, err := n.Pool.Whole(e.Body)
		if err != nil {
			return err
		}
		defer release()
		input, parent, tree := *e, *e, n.Child(0)
		input.Body, input.Size, parent.Body = body, body.Size(), nil
		defer tree.Close()
		t := &tally{opts: &o, results: n.Pool.NewBuffer()}
		defer t.results.Close()

		for part, err := range o.limited(ctx, split, &input) {
			if err != nil {
				return err
			}
			part.ID, part.Parent, part.Peer, part.Conn = e.ID, &parent, e.Peer, e.Conn
			if err := t.serve(ctx, next, part, tree.Child(uint32(t.parts))); err != nil {
				return err
			}
		}
		if err := t.verdict(); err != nil {
			return err
		}
		tree.Miss(t.failed)
		if err := t.keep(n, func(out *writer) error { return tree.Finish(tree.Enter(ctx), out, &parent) }); err != nil {
			return err
		}
		tree.Pass()
		return t.respond(w)
	})
}

// serve returns an error if there is no point in going on.
func (t *tally) serve(ctx context.Context, next pipestream.Handler, part *entity, n *node) error {
	defer n.Close()
	err := t.keep(n, func(out *writer) error {
		ctx := n.Enter(ctx)
		if err := next.ServeEntity(ctx, out, part); err != nil {
			return err
		}
		return n.Finish(ctx, out, part)
	})
	if err == nil {
		n.Pass()
	}
	// Only the whole entity can be paused.
	if ctx.Err() != nil || errors.As(err, new(*pipestream.Yield)) || errors.As(err, new(*pipestream.Deferral)) {
		return cmp.Or(err, context.Cause(ctx))
	}
	return t.count(ctx, part.Header, err)
}

// Scatter is the draft's PARSE, over another processor. It sends the parts there
// as a tree while it reads the payload, and seals that only once the payload is
// verified. So a [Sink] there commits each entity of this processor's as one document.
// The result is as for [Parse].
func Scatter(split Splitter, to pipestream.Sender, opts *ParseOptions) pipestream.Handler {
	o := opts.withDefaults()
	return handler(func(ctx context.Context, w *writer, e *entity, n *node) error {
		ctx, cancel := context.WithCancelCause(ctx)
		defer cancel(nil)
		h := onward(e)
		h.Policy = o.Policy
		tree, err := to.Dehydrate(ctx, h, nil)
		if err != nil {
			return err
		}
		t := &tally{opts: &o, results: n.Pool.NewBuffer()}
		defer t.results.Close()
		gathered := make(chan struct{})
		go func() {
			defer close(gathered)
			guard.Run("ParseOptions.OnFailure", func() {
				if err := t.gather(ctx, tree); err != nil {
					cancel(err)
				}
			}, func(crash *guard.PanicError) { cancel(crashError(crash)) })
		}()
		// If the Splitter panics, the gathering has to end before its buffer is closed.
		defer func() {
			cancel(nil)
			<-gathered
		}()
		if err = Send(ctx, tree, o.limited(ctx, split, e)); err == nil {
			err = drain(e.Body)
		}
		if err != nil {
			cancel(err)
		} else {
			tree.Seal()
		}
		if <-gathered; ctx.Err() != nil {
			return context.Cause(ctx)
		}
		return t.respond(w)
	})
}

// crashError returns an error whose text a peer may see. The panic's value and stack are only in its Err.
func crashError(crash *guard.PanicError) error {
	return &pipestream.Error{Code: pipestream.CodeHandlerFailed, Reason: crash.Name + " panicked", Err: crash}
}

func (t *tally) gather(ctx context.Context, tree *pipestream.Tree) error {
	for r, err := range tree.Results(ctx) {
		if err == nil {
			if err := t.add(r.Header, r.Body); err != nil {
				return err
			}
		}
		if r.Tree == nil && ctx.Err() == nil {
			err = t.count(ctx, r.Input, err)
		} else if errors.Is(err, pipestream.CodePolicyNotMet) {
			err = cmp.Or(t.verdict(), err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// limited applies the limits of section 10.4 of the draft to a Splitter's parts.
func (o *ParseOptions) limited(ctx context.Context, split Splitter, e *entity) iter.Seq2[*entity, error] {
	return func(yield func(*entity, error) bool) {
		text, _ := e.Lookup(KeyDepth)
		depth, _ := strconv.Atoi(text)
		if depth = max(depth, 0); depth >= o.MaxDepth {
			yield(nil, refuse(pipestream.CodeDepthExceeded, "%s: it has been split %d times already (ParseOptions.MaxDepth)", nameOf(onward(e), 0), depth))
			return
		}
		input, read := *e, &counter{src: e.Body}
		if e.Size < 0 {
			input.Body = read
		}
		var parts int64
		for part, err := range split(ctx, &input) {
			limit := int64(float64(o.PartsPerMB) * max(float64(max(e.Size, read.n))/1e6, 1))
			if parts++; err == nil && parts > limit {
				err = refuse(pipestream.CodeEntityTooLarge, "%s: there are more than %d parts (ParseOptions.PartsPerMB)", nameOf(part.Header, parts), limit)
			}
			if err != nil {
				yield(nil, err)
				return
			}
			part.Header = withMetadata(part.Header, map[string]string{KeyDepth: strconv.Itoa(depth + 1)})
			if part.DocID, part.Owner = cmp.Or(part.DocID, e.DocID), cmp.Or(part.Owner, e.Owner); !yield(part, nil) {
				return
			}
		}
	}
}

type counter struct {
	src io.Reader
	n   int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.src.Read(p)
	c.n += int64(n)
	return n, err
}
