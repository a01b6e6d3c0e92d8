package stage_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/stage"
)

var skipping = &pipestream.Policy{Mode: pipestream.Lenient, OnFailure: pipestream.Skip}

func serveHere(t *testing.T, h pipestream.Handler, payload string) error {
	e := &pipestream.Entity{Body: strings.NewReader(payload), Size: int64(len(payload))}
	return h.ServeEntity(Context(t), pipestream.NewResultWriter(io.Discard), e)
}

func TestACrashInOnFailureFailsTheEntity(t *testing.T) {
	for name, crash := range map[string]func(){"panic": func() { panic("a secret") }, "exit": runtime.Goexit} {
		t.Run(name, func(t *testing.T) {
			scatter := stage.Scatter(stage.ByLines(1), Connect(t, upper, nil), &stage.ParseOptions{
				Policy:    skipping,
				OnFailure: func(context.Context, pipestream.Header, error) { crash() },
			})
			_, _, err := process(t, Connect(t, scatter, nil), pipestream.Header{}, "a\nbad\nc\n")
			require.ErrorIs(t, err, pipestream.CodeHandlerFailed)
			require.Regexp(t, `HANDLER_FAILED: ParseOptions.OnFailure panicked$`, err.Error())

			require.ErrorContains(t, errors.Unwrap(serveHere(t, scatter, "a\nbad\nc\n")), "panic_test.go")
		})
	}
}

func TestAPanicInAStageIsNotShownToThePeer(t *testing.T) {
	split := func(context.Context, *pipestream.Entity) iter.Seq2[*pipestream.Entity, error] { panic("a secret") }
	reduce := func(context.Context, *pipestream.ResultWriter, *stage.Group) error { panic("a secret") }
	for name, handler := range map[string]pipestream.Handler{
		"Parse":     stage.Parse(split, nil, nil),
		"Scatter":   stage.Scatter(split, Connect(t, upper, nil), nil),
		"Aggregate": stage.Aggregate(reduce, nil),
		"Sink":      stage.Sink(reduce),
	} {
		_, _, err := process(t, Connect(t, handler, nil), pipestream.Header{}, "x")
		require.Regexp(t, `HANDLER_FAILED: the handler panicked$`, err, name)
	}
}

func TestScatterStopsGatheringBeforeASplittersPanicLeavesIt(t *testing.T) {
	entered := make(chan struct{})
	var left atomic.Bool
	split := func(context.Context, *pipestream.Entity) iter.Seq2[*pipestream.Entity, error] {
		return func(yield func(*pipestream.Entity, error) bool) {
			yield(&pipestream.Entity{Body: strings.NewReader("bad")}, nil)
			<-entered
			panic("in the splitter")
		}
	}
	scatter := stage.Scatter(split, Connect(t, upper, nil), &stage.ParseOptions{
		Policy: skipping,
		OnFailure: func(ctx context.Context, _ pipestream.Header, _ error) {
			close(entered)
			<-ctx.Done()
			left.Store(true)
		},
	})
	require.Panics(t, func() { _ = serveHere(t, scatter, "x") })
	require.True(t, left.Load())
}

func TestTheListOfFailuresHasNoStack(t *testing.T) {
	next := pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		if err := upper(ctx, w, e); err == nil {
			return nil
		}
		return fmt.Errorf("copying: %w", guard.Call("the destination", func() error { panic("a secret") }))
	})
	parse := stage.Parse(stage.ByLines(1), next, &stage.ParseOptions{Policy: skipping})
	_, result, err := process(t, Connect(t, parse, nil), pipestream.Header{}, "a\nbad\n")
	require.NoError(t, err)
	require.Regexp(t, `^part 2: .*HANDLER_FAILED: the destination panicked$`, result.Metadata[stage.KeyFailures])
}
