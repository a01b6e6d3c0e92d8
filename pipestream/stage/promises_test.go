package stage_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/pipestreamtest"
	"github.com/triwire/triwire/pipestream/stage"
)

type (
	handler     = pipestream.Handler
	handlerFunc = pipestream.HandlerFunc
	entity      = pipestream.Entity
	writer      = pipestream.ResultWriter
)

var echo = handlerFunc(func(_ context.Context, w *writer, e *entity) error {
	_, err := io.Copy(w, e.Body)
	return err
})

// asReducer calls h for the tree, with its first part as the payload.
func asReducer(h handler) stage.Reducer {
	return func(ctx context.Context, w *writer, g *stage.Group) error {
		e := *g.Tree
		for part := range g.Parts {
			e.Body, e.Size, e.Checksum = part.Body, part.Size, part.Checksum
		}
		return h.ServeEntity(ctx, w, &e)
	}
}

func batched(h handler, opts *stage.BatchOptions) handler {
	return stage.Batch(func(_ context.Context, items []*stage.Item) error {
		for _, item := range items {
			item.Done(h.ServeEntity(item.Context(), item.Result, item.Entity))
		}
		return nil
	}, opts)
}

func parallel(n int) *stage.ParseOptions { return &stage.ParseOptions{Parallel: n} }

// localStages put a handler behind each stage that runs it in this process.
var localStages = map[string]func(handler) handler{
	"none":      func(h handler) handler { return h },
	"Parse":     func(h handler) handler { return stage.Parse(stage.BySize(0), h, nil) },
	"parallel":  func(h handler) handler { return stage.Parse(stage.BySize(0), h, parallel(4)) },
	"Transform": func(h handler) handler { return stage.Transform(echo, h) },
	"as f":      func(h handler) handler { return stage.Transform(h, nil) },
	"Passthrough": func(h handler) handler {
		return stage.Passthrough(func(context.Context, *pipestream.Header) error { return nil }, h)
	},
	"Mux":       func(h handler) handler { return stage.Mux{Types: map[string]handler{"*/*": h}} },
	"Rehydrate": stage.Rehydrate,
	"Aggregate": func(h handler) handler { return stage.Aggregate(asReducer(h), nil) },
	"Sink":      func(h handler) handler { return stage.Sink(asReducer(h)) },
	"Batch":     func(h handler) handler { return batched(h, &stage.BatchOptions{Size: 1}) },
	"nested": func(h handler) handler {
		inner := stage.Parse(stage.BySize(0), stage.Transform(echo, stage.Rehydrate(h)), parallel(2))
		return stage.Rehydrate(stage.Parse(stage.BySize(0), inner, nil))
	},
}

// A syncBuffer takes a log.
type syncBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// A rig is a processor with one slot, whose handler each test sets, and a sender that resumes what yields.
type rig struct {
	conn   *pipestream.Conn
	log    syncBuffer
	yields chan pipestream.Yielded

	mu    sync.Mutex
	serve handlerFunc
	calls int
}

func newRig(t *testing.T, wrap func(handler) handler) *rig {
	r := &rig{yields: make(chan pipestream.Yielded, 100)}
	server := pipestreamtest.NewServer(wrap(r), &pipestream.Options{MaxHandlers: 1, Logger: slog.New(slog.NewTextHandler(&r.log, nil))})
	t.Cleanup(func() { server.Close() })
	r.conn = Must(pipestream.Dial(Context(t), server.URI, pipestreamtest.ClientTLS(), &pipestream.Options{
		OnYield: func(ctx context.Context, conn *pipestream.Conn, y pipestream.Yielded) {
			r.yields <- y
			if y.Reason == pipestream.AwaitingApproval {
				assert.NoError(t, conn.Resume(ctx, y.ID, y.Token))
			}
		},
	}))
	t.Cleanup(func() { r.conn.Close() })
	return r
}

func (r *rig) ServeEntity(ctx context.Context, w *writer, e *entity) error {
	r.mu.Lock()
	serve := r.serve
	r.calls++
	r.mu.Unlock()
	return serve(ctx, w, e)
}

// An answer is all that came of a tree of one part.
type answer struct {
	text   string
	header pipestream.Header
	err    error
	calls  int
}

func (r *rig) send(ctx context.Context, policy *pipestream.Policy, serve handlerFunc) answer {
	r.mu.Lock()
	r.serve = serve
	r.calls = 0
	r.mu.Unlock()

	tree := Must(r.conn.Dehydrate(ctx, pipestream.Header{DocID: "doc", Policy: policy, Metadata: map[string]string{"tenant": "t"}}, nil))
	a := answer{err: tree.Send(ctx, pipestream.Header{}, strings.NewReader("abc"))}
	tree.Seal()
	for result, err := range tree.Results(ctx) {
		a.err = errors.Join(a.err, err)
		if result.Size > 0 {
			a.text += read(result.Body)
			a.header = result.Header
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	a.calls = r.calls
	return a
}

func TestStagesKeepThePromisesOfAPlainHandler(t *testing.T) {
	retry := &pipestream.Policy{OnFailure: pipestream.Retry, Retries: 2, RetryDelay: -1}
	for name, wrap := range localStages {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, wrap)
			ctx := Context(t)

			trace := pipestream.Trace{Parent: "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"}
			a := r.send(pipestream.WithTrace(ctx, trace), nil, func(ctx context.Context, w *writer, e *entity) error {
				tenant, _ := e.Lookup("tenant")
				traced, _ := pipestream.TraceFrom(ctx)
				assert.Equal(t, []any{"doc", "t", trace, int64(3), sha256.Sum256([]byte("abc"))}, []any{e.DocID, tenant, traced, e.Size, e.Checksum})
				assert.True(t, e.Peer != nil && e.Conn != nil)
				err := echo(ctx, w, e)
				w.Header = pipestream.Header{ContentType: "text/x", Metadata: map[string]string{"model": "m"}}
				return err
			})
			require.NoError(t, a.err)
			require.Equal(t, []string{"abc", "text/x", "m"}, []string{a.text, a.header.ContentType, a.header.Metadata["model"]})

			a = r.send(ctx, retry, func(ctx context.Context, w *writer, e *entity) error {
				if err := echo(ctx, w, e); err != nil || e.Retries == 2 {
					return err
				}
				return errors.New("out of memory")
			})
			require.Equal(t, answer{text: "abc", header: a.header, calls: 3}, a, "only the last attempt counts")
			require.Contains(t, r.log.String(), "out of memory")

			a = r.send(ctx, retry, func(context.Context, *writer, *entity) error { return errors.New("always") })
			require.ErrorContains(t, a.err, "always")
			require.Equal(t, 3, a.calls, "retries do not multiply")

			a = r.send(ctx, retry, func(context.Context, *writer, *entity) error { return pipestream.Permanent(io.EOF) })
			require.ErrorIs(t, a.err, pipestream.ErrPermanent)
			require.Equal(t, 1, a.calls)

			a = r.send(ctx, &pipestream.Policy{OnFailure: pipestream.Skip}, func(context.Context, *writer, *entity) error { return io.EOF })
			require.ErrorContains(t, a.err, "SKIPPED")

			a = r.send(ctx, nil, func(context.Context, *writer, *entity) error { panic("a secret") })
			require.ErrorContains(t, a.err, "panicked")
			require.NotContains(t, a.err.Error(), "a secret")
			require.Contains(t, r.log.String(), "a secret")

			for _, y := range []pipestream.Yield{{After: time.Nanosecond}, {Reason: pipestream.AwaitingApproval}} {
				a = r.send(ctx, nil, func(ctx context.Context, w *writer, e *entity) error {
					if e.Resumed == nil {
						y.At = pipestream.StoppingPoint{State: []byte("state "), Ref: "here"}
						return &y
					}
					Must(w.Write(e.Resumed.State))
					return echo(ctx, w, e)
				})
				require.Equal(t, answer{text: "state abc", header: a.header, calls: 2}, a)
				require.Equal(t, "here", (<-r.yields).At.Ref)
			}

			cancelled, cancel := context.WithCancel(ctx)
			stopped := make(chan struct{})
			r.send(cancelled, nil, func(ctx context.Context, _ *writer, _ *entity) error {
				cancel()
				<-ctx.Done()
				close(stopped)
				return nil
			})
			<-stopped

			a = r.send(ctx, &pipestream.Policy{Timeout: 20 * time.Millisecond}, func(ctx context.Context, _ *writer, _ *entity) error {
				<-ctx.Done()
				return ctx.Err()
			})
			require.ErrorIs(t, a.err, pipestream.CodeTimedOut)
		})
	}
}

func TestPromisesHoldAtAnotherProcessor(t *testing.T) {
	retry := &pipestream.Policy{OnFailure: pipestream.Retry, Retries: 2, RetryDelay: -1}
	for name, wrap := range map[string]func(handler) handler{
		"Forward":         func(h handler) handler { return stage.Forward(direct(t, h)) },
		"Scatter":         func(h handler) handler { return stage.Scatter(stage.BySize(0), direct(t, h), nil) },
		"Scatter to pool": func(h handler) handler { return stage.Scatter(stage.BySize(0), pooled(t, h), nil) },
	} {
		r := newRig(t, wrap)
		ctx := Context(t)
		trace := pipestream.Trace{Parent: "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"}
		a := r.send(pipestream.WithTrace(ctx, trace), nil, func(ctx context.Context, w *writer, e *entity) error {
			tenant, _ := e.Lookup("tenant")
			traced, _ := pipestream.TraceFrom(ctx)
			assert.Equal(t, []any{"doc", "t", trace, int64(3), sha256.Sum256([]byte("abc"))}, []any{e.DocID, tenant, traced, e.Size, e.Checksum}, name)
			if e.Resumed == nil {
				return &pipestream.Yield{After: time.Nanosecond}
			}
			w.Header.Metadata = map[string]string{"model": "m"}
			return echo(ctx, w, e)
		})
		require.Equal(t, []any{nil, "abc", "m"}, []any{a.err, a.text, a.header.Metadata["model"]}, name)

		a = r.send(ctx, retry, func(context.Context, *writer, *entity) error { return errors.New("always") })
		require.ErrorContains(t, a.err, "always", name)
		require.Equal(t, 3, a.calls, name)

		a = r.send(ctx, retry, func(context.Context, *writer, *entity) error { return pipestream.Permanent(io.EOF) })
		require.ErrorIs(t, a.err, pipestream.ErrPermanent, name)
		require.Equal(t, 1, a.calls, name)

		a = r.send(ctx, nil, func(context.Context, *writer, *entity) error { return &pipestream.Deferral{Reason: "an approval"} })
		require.ErrorContains(t, a.err, "an approval", name)

		a = r.send(ctx, &pipestream.Policy{Timeout: 20 * time.Millisecond}, func(ctx context.Context, _ *writer, _ *entity) error {
			<-ctx.Done()
			return ctx.Err()
		})
		require.ErrorIs(t, a.err, pipestream.CodeTimedOut, name)
	}
}

// redeem processes a payload, and redeems it for as long as it is deferred.
func redeem(t *testing.T, h handler, payload string) (result string, header pipestream.Header, deferrals int) {
	conn := Connect(t, h, &pipestream.Options{VerifyFirst: true})
	var out strings.Builder
	header, err := conn.Process(Context(t), &out, named("f"), strings.NewReader(payload))
	for ; err != nil; deferrals++ {
		failure, _ := errors.AsType[*pipestream.Error](err)
		require.True(t, failure != nil && failure.Claim != nil && deferrals < 20, err)
		header, err = conn.Redeem(Context(t), &out, failure.Claim.ID)
	}
	return out.String(), header, deferrals
}

// approved defers each payload once, and then echoes it after its own state.
func approved(state string) handlerFunc {
	return func(ctx context.Context, w *writer, e *entity) error {
		if e.Resumed == nil {
			return &pipestream.Deferral{At: pipestream.StoppingPoint{State: []byte(state)}}
		}
		fmt.Fprintf(w, "%s", e.Resumed.State)
		return echo(ctx, w, e)
	}
}

func TestDeferralBehindEachStage(t *testing.T) {
	for name, wrap := range localStages {
		got, _, deferrals := redeem(t, wrap(approved("<")), "abc")
		require.Equal(t, []any{"<abc", 1}, []any{got, deferrals}, name)
	}
}

func TestEachHandlerIsResumedAtItsOwnPoint(t *testing.T) {
	sinks := stage.Sink(asReducer(approved("3")), asReducer(approved("4")))
	got, _, deferrals := redeem(t, stage.Transform(approved("1"), stage.Transform(approved("2"), sinks)), "x")
	require.Equal(t, []any{"321x421x", 4}, []any{got, deferrals})
}

func TestAClaimWithoutBookmarksReachesItsHandler(t *testing.T) {
	for state, want := range map[string]string{
		"raw": "rawx",
		"triwire stage bookmarks 1\n" + `{"steps":{"next":{"State":"djE=","BytesProcessed":0,"PartsComplete":0,"PartsTotal":0,"Ref":""}}}`: "v1x",
	} {
		e := text("x")
		e.Resumed = &pipestream.StoppingPoint{State: []byte(state)}
		var out strings.Builder
		require.NoError(t, stage.Transform(echo, approved("")).ServeEntity(t.Context(), pipestream.NewResultWriter(&out), e))
		require.Equal(t, want, out.String())
	}
}

func FuzzBookmarks(f *testing.F) {
	f.Add(`{"steps":{"part 1":{"State":"eA=="}}}`)
	f.Add(`{"progress":{"checksum":"AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=","counts":{"parts":2,"failed":2,"report":{"missing":2}},"results":"eA=="}}`)
	parse := stage.Parse(stage.ByLines(1), approved("x"), &stage.ParseOptions{Policy: &lenient})
	f.Fuzz(func(t *testing.T, state string) {
		e := text("a\nb\n")
		e.Resumed = &pipestream.StoppingPoint{State: []byte("triwire stage bookmarks 1\n" + state)}
		err := parse.ServeEntity(t.Context(), pipestream.NewResultWriter(io.Discard), e)
		if _, deferred := errors.AsType[*pipestream.Deferral](err); err != nil && !deferred {
			require.ErrorIs(t, err, pipestream.CodePolicyNotMet)
		}
	})
}
