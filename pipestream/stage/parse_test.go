package stage_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/stage"
)

var bestEffort = &pipestream.Policy{Mode: pipestream.BestEffort}

func numberedLines(n int) string {
	var b strings.Builder
	for i := range n {
		fmt.Fprintf(&b, "%03d\n", i)
	}
	return b.String()
}

// A journal lists what handlers have done.
type journal struct {
	mu      sync.Mutex
	entries []string
}

func (j *journal) add(format string, args ...any) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.entries = append(j.entries, fmt.Sprintf(format, args...))
}

func (j *journal) list() []string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.entries
}

func TestNoFinishedPartIsRepeated(t *testing.T) {
	for name, pause := range map[string]error{
		"yield":    &pipestream.Yield{After: time.Nanosecond},
		"deferral": &pipestream.Deferral{},
	} {
		var calls atomic.Int64
		var paid journal
		limited := handlerFunc(func(ctx context.Context, w *writer, e *entity) error {
			if calls.Add(1)%3 == 0 {
				return pause
			}
			paid.add("%v", e.Place)
			return upper(ctx, w, e)
		})
		got, header, _ := redeem(t, stage.Parse(stage.ByLines(1), limited, &stage.ParseOptions{Policy: bestEffort}), "a\nbad\nc\nd\ne\n")
		require.Equal(t, "A\nC\nD\nE\n", got, name)
		require.Equal(t, []string{"0", "1", "2", "3", "4"}, paid.list(), name)
		require.Equal(t, `"f", part 2: a bad part`, header.Metadata[stage.KeyFailures], name)
	}
}

func TestHeldPartsSurviveDeferrals(t *testing.T) {
	got, _, deferrals := redeem(t, stage.Parse(stage.ByLines(1), stage.Transform(approved("+"), stage.Rehydrate(nil)), nil), "a\nb\nc\n")
	require.Equal(t, []any{"+a\n+b\n+c\n", 3}, []any{got, deferrals})
}

func TestTheSendersRetriesAreForEachPart(t *testing.T) {
	var calls journal
	flaky := handlerFunc(func(ctx context.Context, w *writer, e *entity) error {
		calls.add("%v:%d", e.Place, e.Retries)
		if e.Retries == 0 {
			return errors.New("once")
		}
		return echo(ctx, w, e)
	})
	conn := Connect(t, stage.Parse(stage.ByLines(1), flaky, nil), nil)
	h := pipestream.Header{Policy: &pipestream.Policy{OnFailure: pipestream.Retry, Retries: 1, RetryDelay: -1}}
	got, _, err := process(t, conn, h, "a\nb\n")
	require.NoError(t, err)
	require.Equal(t, "a\nb\n", got)
	require.Equal(t, []string{"0:0", "0:1", "1:0", "1:1"}, calls.list())
}

func TestParseCarriesOutItsOwnPolicy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		var calls journal
		next := handlerFunc(func(_ context.Context, w *writer, e *entity) error {
			line := strings.TrimSpace(read(e.Body))
			calls.add("%s@%v", line, time.Since(began))
			fmt.Fprint(w, line, e.Retries, " ")
			switch {
			case line == "stuck" && e.Retries == 0:
				time.Sleep(time.Hour)
			case line == "paused":
				return &pipestream.Yield{After: 40 * time.Second}
			case line == "crash":
				panic("oops")
			case line == "hopeless":
				return pipestream.Permanent(errors.New("no"))
			}
			return nil
		})
		policy := &pipestream.Policy{Mode: pipestream.Lenient, OnFailure: pipestream.Retry, OnTimeout: pipestream.Retry, Retries: 1, Timeout: time.Minute}
		c := start(t, stage.Parse(stage.ByLines(1), next, &stage.ParseOptions{Policy: policy}), text("stuck\ncrash\nhopeless\npaused\nfine"))
		require.Equal(t, "stuck1 fine0 ", c.outcome())
		require.Equal(t, "stuck@0s stuck@1m1s crash@1m1s crash@1m2s hopeless@1m2s paused@1m2s paused@1m42s paused@2m3s paused@2m43s fine@3m3s",
			strings.Join(calls.list(), " "))
		require.Regexp(t, `^part 2: .*panicked\npart 3: no\npart 4: .*TIMED_OUT.*$`, c.header.Metadata[stage.KeyFailures])
		time.Sleep(time.Hour)
	})
}

func TestCallsThatIgnoreTheirTimeoutAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int64
		stuck := handlerFunc(func(context.Context, *writer, *entity) error {
			calls.Add(1)
			<-t.Context().Done()
			return nil
		})
		policy := &pipestream.Policy{Mode: pipestream.BestEffort, Timeout: time.Second}
		c := start(t, stage.Parse(stage.ByLines(1), stuck, &stage.ParseOptions{Policy: policy}), text(numberedLines(100)))
		require.Empty(t, c.outcome())
		require.Equal(t, []any{int64(17), "100"}, []any{calls.Load(), c.header.Metadata[stage.KeyMissing]})
	})
}

func TestParallelPartsKeepTheirOrderAndTheirBound(t *testing.T) {
	for _, c := range []struct{ outer, inner, most int }{{1, 1, 1}, {1, 4, 4}, {4, 1, 4}, {4, 4, 4}, {2, 6, 6}, {6, 2, 6}} {
		synctest.Test(t, func(t *testing.T) {
			var m model
			slow := handlerFunc(func(ctx context.Context, w *writer, e *entity) error {
				m.count(1)
				defer m.count(-1)
				random := rand.New(rand.NewPCG(uint64(e.Place.Index[0]), uint64(e.Place.Index[1])))
				time.Sleep(time.Duration(1+random.IntN(5)) * time.Second)
				return echo(ctx, w, e)
			})
			h := stage.Parse(stage.ByLines(40), stage.Parse(stage.ByLines(1), slow, parallel(c.inner)), parallel(c.outer))
			require.Equal(t, numberedLines(100), start(t, h, text(numberedLines(100))).outcome())
			require.Equal(t, c.most, m.most, c)
		})
	}
}

func TestOnlyAWindowOfPartsWaitsForASlowOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var calls atomic.Int64
		next := handlerFunc(func(ctx context.Context, w *writer, e *entity) error {
			calls.Add(1)
			if e.Place.Index[0] == 0 {
				time.Sleep(time.Hour)
			}
			return echo(ctx, w, e)
		})
		c := start(t, stage.Parse(stage.ByLines(1), next, parallel(2)), text(numberedLines(100)))
		require.EqualValues(t, 1+4*2, calls.Load())
		require.Equal(t, numberedLines(100), c.outcome())
	})
}

func TestAFailedPartStopsItsParallelFellows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		next := handlerFunc(func(ctx context.Context, _ *writer, e *entity) error {
			if e.Place.Index[0] == 2 {
				return errors.New("the cause")
			}
			<-ctx.Done()
			return ctx.Err()
		})
		require.Equal(t, "part 3: the cause", start(t, stage.Parse(stage.ByLines(1), next, parallel(4)), text(numberedLines(9))).outcome())
	})
}

func TestBatchesFillWithOneHandlersSlot(t *testing.T) {
	var sizes journal
	full := stage.Batch(func(ctx context.Context, items []*stage.Item) error {
		sizes.add("%d", len(items))
		for _, item := range items {
			item.Done(echo(ctx, item.Result, item.Entity))
		}
		return nil
	}, &stage.BatchOptions{Size: 20, Wait: time.Hour})
	oneSlot := &pipestream.Options{MaxHandlers: 1}

	got, _, err := process(t, Connect(t, stage.Parse(stage.ByLines(1), full, parallel(20)), oneSlot), pipestream.Header{}, numberedLines(60))
	require.NoError(t, err)
	require.Equal(t, numberedLines(60), got)

	var senders sync.WaitGroup
	for range 2 {
		conn := Connect(t, stage.Parse(stage.ByLines(1), full, nil), oneSlot)
		for i := range 10 {
			senders.Go(func() {
				got, _, err := process(t, conn, pipestream.Header{}, fmt.Sprintln(i, "\n", i))
				assert.NoError(t, err)
				assert.Equal(t, fmt.Sprintln(i, "\n", i), got)
			})
		}
	}
	senders.Wait()
	require.Equal(t, []string{"20", "20", "20", "20", "20"}, sizes.list())
}

func TestParallelPartsAreEachResumedByTheSender(t *testing.T) {
	r := newRig(t, func(h handler) handler { return stage.Parse(stage.BySize(1), h, parallel(3)) })
	a := r.send(Context(t), nil, func(ctx context.Context, w *writer, e *entity) error {
		if e.Resumed == nil {
			return &pipestream.Yield{Reason: pipestream.AwaitingApproval}
		}
		return echo(ctx, w, e)
	})
	require.NoError(t, a.err)
	require.Equal(t, []any{"abc", 6, 3}, []any{a.text, a.calls, len(r.yields)})
}

func TestTheSenderLearnsWhatIsMissingAtAnyDepth(t *testing.T) {
	opts := &stage.ParseOptions{Policy: bestEffort}
	lines := func(next handler) handler { return stage.Parse(stage.ByLines(1), next, opts) }
	files := func(next handler) handler { return stage.Parse(stage.Archive(nil), next, opts) }
	var missing journal
	sink := stage.Sink(func(_ context.Context, w *writer, g *stage.Group) error {
		missing.add("%d", g.Missing)
		w.Header = pipestream.Header{ContentType: "text/plain"}
		_, err := fmt.Fprint(w, "committed")
		return err
	})

	for name, h := range map[string]handler{
		"nested":            files(lines(upper)),
		"a sink behind":     files(lines(stage.Transform(upper, stage.Rehydrate(sink)))),
		"a sink after each": files(stage.Transform(lines(upper), sink)),
		"a sink after all":  stage.Transform(files(lines(upper)), sink),
		"echoed":            stage.Transform(files(lines(upper)), nil),
		"forwarded":         files(stage.Transform(stage.Forward(Connect(t, lines(upper), nil)), sink)),
		"scattered":         stage.Transform(stage.Scatter(stage.Archive(nil), Connect(t, lines(upper), nil), opts), sink),
	} {
		_, header, err := process(t, Connect(t, h, nil), pipestream.Header{}, tarOf("link", "->a", "a", "x\nbad\n", "b", "bad\ny\n"))
		require.NoError(t, err, name)
		require.Equal(t, []string{"2", "1"}, []string{header.Metadata[stage.KeyMissing], header.Metadata[stage.KeySkipped]}, name)
		require.Regexp(t, `^"a", part 2: a bad part\n"b", part 1: a bad part\n"link": left out: .+$`, header.Metadata[stage.KeyFailures], name)
	}
	require.Equal(t, []string{"2", "2", "2", "2", "2"}, missing.list())
}

func TestTheReportIsBounded(t *testing.T) {
	for limit, want := range map[int]int{0: 200, 50: 2} {
		h := stage.Parse(stage.ByLines(1), upper, &stage.ParseOptions{Policy: bestEffort, MaxReportBytes: limit})
		_, header, err := process(t, Connect(t, h, nil), pipestream.Header{}, strings.Repeat("bad\n", 200))
		require.NoError(t, err)
		require.Equal(t, "200", header.Metadata[stage.KeyMissing])
		require.Len(t, strings.Split(header.Metadata[stage.KeyFailures], "\n"), want)
	}
}

func TestDefaultLimitOnParts(t *testing.T) {
	ignore := handlerFunc(func(context.Context, *writer, *entity) error { return nil })
	require.NoError(t, serveHere(t, stage.Parse(stage.BySize(250), ignore, nil), strings.Repeat("x", 500_000)))
	require.ErrorIs(t, serveHere(t, stage.Parse(stage.BySize(1), ignore, nil), strings.Repeat("x", 1001)), pipestream.CodeEntityTooLarge)
}

func TestRehydrateKeepsTheMetadataThatPartsAgreeOn(t *testing.T) {
	var parts atomic.Int64
	stamp := func(_ context.Context, h *pipestream.Header) error {
		h.Metadata["model"] = "m"
		h.Metadata["number"] = fmt.Sprint(parts.Add(1))
		return nil
	}
	h := stage.Parse(stage.ByLines(1), stage.Passthrough(stamp, stage.Rehydrate(nil)), nil)
	_, header, err := process(t, Connect(t, h, nil), named("f"), "a\nb\n")
	require.NoError(t, err)
	require.Equal(t, map[string]string{stage.KeyPath: "f", "model": "m"}, header.Metadata)
}
