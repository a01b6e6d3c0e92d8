package gs1_test

import (
	"context"
	"encoding/json"
	"io"
	"io/fs"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
)

func TestTextOnTheWire(t *testing.T) {
	sender, receiver := sessions(t, nil, nil)
	stream := sender.Stream(1)
	text := stream.Text(t.Context(), "answer")
	for _, token := range []string{"Hello", ", w\xc3", "\xb6rld\n", "", "\xe2\x82"} {
		require.Equal(t, len(token), must(io.WriteString(text, token)))
	}
	require.NoError(t, text.Close())
	require.NoError(t, text.Close())
	_, err := io.WriteString(text, "late")
	require.ErrorIs(t, err, fs.ErrClosed)

	require.Equal(t, "{answer=Hello}", string(next(t, receiver).Payload))
	for _, line := range []string{`", w"`, `"örld\n"`, `"��"`} {
		u := next(t, receiver)
		require.Equal(t, "@patch\n+ answer "+line+"\n@end", string(u.Payload))
		require.False(t, u.HasBase)
	}
	check := next(t, receiver)
	require.Equal(t, "@patch\n@end", string(check.Payload))
	require.Equal(t, must(check.State.Hash()), check.Base)
	requireState(t, map[string]any{"answer": "Hello, wörld\n��"}, check)
}

// However bytes are cut into writes, the text is what encoding/json makes of them.
func TestTextMendsAsJSONDoes(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	pieces := []string{"a", "é", "€", "😀", "\xff", "\x80", "\xf0\x9f", "\xed\xa0\x80", "\r\n", `"`, " @idx=1"}
	feed := closing(t, gs1.NewFeed(nil))
	follower := closing(t, must(feed.Follow(t.Context(), "")))
	for sid := range uint64(200) {
		var raw, want string
		for range rng.IntN(12) {
			raw += pieces[rng.IntN(len(pieces))]
		}
		require.NoError(t, json.Unmarshal(must(json.Marshal(raw)), &want))

		text := feed.Stream(sid).Text(t.Context())
		for len(raw) > 0 {
			n := 1 + rng.IntN(min(len(raw), 4))
			must(io.WriteString(text, raw[:n]))
			raw = raw[n:]
		}
		require.NoError(t, text.Close())
		u := next(t, follower)
		for !u.HasBase {
			u = next(t, follower)
		}
		requireState(t, want, u)
	}
}

func TestTextAndSetAtShareAState(t *testing.T) {
	onEachLog(t, func(t *testing.T, open func(*gs1.Options) *gs1.Feed) {
		feed := open(nil)
		ctx, run := t.Context(), feed.Stream(1)
		require.NoError(t, run.Set(ctx, map[string]any{"messages": []any{"hi", map[string]any{"text": nil}}}))
		first, second := run.Text(ctx, "messages", "0"), run.Text(ctx, "messages", "1", "text")
		for n := range 3 {
			must(io.WriteString(first, "!"))
			must(io.WriteString(second, "ab"))
			require.NoError(t, run.SetAt(ctx, n, "usage", "tokens"))
		}
		for _, path := range [][]string{{"messages"}, {"messages", "2"}, {"usage", "tokens"}} {
			_, err := io.WriteString(run.Text(ctx, path...), "x")
			require.Error(t, err, path)
		}
		require.NoError(t, feed.Close())

		// The next process goes on where this one stopped, and a late client has it all.
		feed = open(nil)
		must(io.WriteString(feed.Stream(1).Text(ctx, "messages", "0"), "?"))
		const want = `{messages=["hi!!!?" {text=ababab}] usage={tokens=2}}`
		for _, cursor := range []string{"", gs1.CursorLatest} {
			var state glyph.Value
			for u, err := range closing(t, must(feed.Follow(ctx, cursor))).CatchUp(ctx) {
				require.NoError(t, err)
				state = u.State
			}
			require.Equal(t, want, state.String())
		}
	})
}

func TestClosingATextExposesDrift(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := pipe(t, nil)
		sender, receiver := closing(t, gs1.NewSession(garbler{a}, nil)), closing(t, gs1.NewSession(b, nil))
		text := sender.Stream(1).Text(t.Context(), "answer")
		for _, token := range []string{"one", "two"} {
			must(io.WriteString(text, token))
		}
		require.NoError(t, text.Close())
		require.Equal(t, []string{"1 0 doc", "1 1 patch", "BASE_MISMATCH 1", "1 2 patch", "1 3 doc"}, pending(t, receiver))
	})
}

// A garbler changes the word two in patches.
type garbler struct{ gs1.Conn }

func (g garbler) Send(ctx context.Context, frames ...gs1.Frame) error {
	for _, f := range frames {
		if f.Kind == gs1.KindPatch {
			f.Payload = []byte(strings.Replace(string(f.Payload), "two", "too", 1))
		}
		if err := g.Conn.Send(ctx, f); err != nil {
			return err
		}
	}
	return nil
}

func TestTextStopsAtTheLargestDoc(t *testing.T) {
	feed := closing(t, gs1.NewFeed(&gs1.Options{MaxPayloadBytes: 1000}))
	text := feed.Stream(1).Text(t.Context(), "a")
	var err error
	for err == nil {
		_, err = io.WriteString(text, "x")
	}
	require.ErrorIs(t, err, gs1.ErrPayloadTooLarge)
	state, _ := feed.Stream(1).State()
	require.Len(t, state.String(), 1000)
}

// wideState has about the given number of bytes, half of them in keys beside the text.
func wideState(size int) map[string]any {
	state := map[string]any{"answer": strings.Repeat("x", size/2)}
	for n := range size / 20 {
		state["key"+strconv.Itoa(n)] = n % 10
	}
	return state
}

func TestATokenAllocatesTheSameInAnyState(t *testing.T) {
	perToken := func(size int) uint64 {
		const tokens = 2000
		feed := closing(t, gs1.NewFeed(nil))
		follower := closing(t, must(feed.Follow(t.Context(), "")))
		require.NoError(t, feed.Stream(1).Set(t.Context(), wideState(size)))
		next(t, follower)
		text := feed.Stream(1).Text(t.Context(), "answer")
		send := func(n int) {
			for range n {
				must(io.WriteString(text, " token"))
				require.True(t, must(follower.Recv(t.Context())).Changed)
			}
		}

		send(2) // the first append copies the string
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		send(tokens)
		runtime.ReadMemStats(&after)
		return (after.TotalAlloc - before.TotalAlloc) / tokens
	}
	require.Less(t, perToken(1_000_000), 2*perToken(1000))
}

func TestCompactPatches(t *testing.T) {
	state := func(text string, items ...int) map[string]any {
		return map[string]any{"text": strings.Repeat("x", 300) + text, "items": append(make([]int, 100), items...)}
	}
	for compact, want := range map[bool]int{false: 500, true: 50} {
		sender, receiver := sessions(t, &gs1.Options{CompactPatches: compact}, nil)
		require.NoError(t, sender.Stream(1).Set(t.Context(), state("a", 1, 2, 3)))
		require.NoError(t, sender.Stream(1).Set(t.Context(), state("ab", 1, 3)))
		next(t, receiver)
		u := next(t, receiver)
		requireState(t, state("ab", 1, 3), u)
		require.InDelta(t, want, len(u.Payload), 30)
	}
}

func BenchmarkText(b *testing.B) {
	for _, size := range []int{1000, 100_000, 10_000_000} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			feed := closing(b, gs1.NewFeed(nil))
			follower := closing(b, must(feed.Follow(b.Context(), "")))
			require.NoError(b, feed.Stream(1).Set(b.Context(), wideState(size)))
			next(b, follower)
			text := feed.Stream(1).Text(b.Context(), "answer")
			b.ReportAllocs()
			for b.Loop() {
				must(io.WriteString(text, " token"))
				must(follower.Recv(b.Context()))
			}
		})
	}
}
