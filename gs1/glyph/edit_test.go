package glyph_test

import (
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

// linesOf returns a patch's text without its first and last lines.
func linesOf(p glyph.Patch) string {
	return strings.TrimSpace(strings.TrimSuffix(strings.TrimPrefix(p.String(), "@patch"), "@end"))
}

// travel returns the patch as its reader gets it.
func travel(p glyph.Patch) glyph.Patch {
	return must(glyph.ParsePatch(must(p.MarshalText()), nil))
}

func appendText(state glyph.Value, text string, path ...string) glyph.Value {
	return must(must(glyph.AppendText(state, text, path...)).Apply(state))
}

// allocated returns how many bytes f allocates.
func allocated(f func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

// heldBy returns how many bytes the result of build keeps alive.
func heldBy[T any](build func() T) int {
	heap := func() int {
		runtime.GC()
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before := heap()
	result := build()
	after := heap()
	runtime.KeepAlive(result)
	runtime.KeepAlive(build)
	return after - before
}

func TestAppendText(t *testing.T) {
	for _, c := range []struct {
		state       string
		path        []string
		line, after string
	}{
		{`{answer=a}`, []string{"answer"}, `+ answer " x"`, `{answer="a x"}`},
		{`{m=[1 T{text=a}]}`, []string{"m", "1", "text"}, `+ m[1].text " x"`, `{m=[1 T{text="a x"}]}`},
		{`{"0f-3a"={"a.b"=a}}`, []string{"0f-3a", "a.b"}, `+ 0f-3a."a.b" " x"`, `{"0f-3a"={"a.b"="a x"}}`},
		{`{l=[a]}`, []string{"l", "0"}, `+ l[0][+] " x"`, `{l=["a x"]}`},
		{`a`, nil, `+ [+] " x"`, `"a x"`},
		{`{}`, []string{"a"}, `= a " x"`, `{a=" x"}`},
		{`{a={b=_}}`, []string{"a", "b", "0"}, `= ["a"]["b"] {"0"=" x"}`, `{a={b={"0"=" x"}}}`},
		{`[_]`, []string{"0"}, `= [0] " x"`, `[" x"]`},
		{`_`, []string{"a", "\xff"}, `= . {a={"�"=" x"}}`, `{a={"�"=" x"}}`},
		{`{"�"=a}`, []string{"\xff"}, `+ "�" " x"`, `{"�"="a x"}`},
	} {
		state := parse(c.state)
		patch := must(glyph.AppendText(state, " x", c.path...))
		require.Equal(t, c.line, linesOf(patch))
		require.Equal(t, c.line[0] == '+', travel(patch).AppendsText(state), c.line)
		requireEqual(t, parse(c.after), must(travel(patch).Apply(state)))

		emptied := must(state.With(glyph.String(""), c.path...))
		requireEqual(t, must(state.With(glyph.String("y"), c.path...)), appendText(emptied, "y", c.path...))
	}
	require.Zero(t, must(glyph.AppendText(parse("a"), "")).Len())
	require.Equal(t, "a��", appendText(parse("a"), "\xe2\x82").Text())
}

func TestAPathThatLeadsNowhereIsNamed(t *testing.T) {
	state := parse("{a={l=[1] n=1 s=Ok(x)}}")
	for path, want := range map[string]string{
		"a l":     "at .a.l: expected a string to append to, found list",
		"a l 1":   "at .a.l: index 1 is outside a list of 1",
		"a l -0":  `at .a.l: expected an index into the list, found "-0"`,
		"a l 0 x": `at .a.l[0]: expected a map or list for the step "x", found int`,
		"a s Ok":  "at .a.s: expected a map or list for the step \"Ok\", found sum",
		"":        "at .: expected a string to append to, found map",
	} {
		_, err := glyph.AppendText(state, "x", strings.Fields(path)...)
		require.EqualError(t, err, "glyph: "+want)
	}
}

func TestTextAtTheLimitOfDepth(t *testing.T) {
	path := slices.Repeat([]string{"a"}, 128)
	state := appendText(glyph.Value{}, "x", path...)
	patch := travel(must(glyph.AppendText(state, "y", path...)))
	requireEqual(t, must(state.With(glyph.String("xy"), path...)), parse(must(patch.Apply(state)).String()))

	// Where the string is missing, the same line would start a list, one level too deep.
	_, err := patch.Apply(must(state.With(parse("{}"), path[1:]...)))
	require.ErrorIs(t, err, glyph.ErrTooDeep)
	_, err = glyph.AppendText(glyph.Value{}, "x", append(path, "a")...)
	require.ErrorIs(t, err, glyph.ErrTooDeep)
	_, err = state.With(glyph.List(), path...)
	require.ErrorIs(t, err, glyph.ErrTooDeep)

	inList := must(glyph.ParsePatch([]byte("@patch\n+ [0][+] b\n@end"), &glyph.Options{MaxDepth: 1}))
	requireEqual(t, parse("[ab]"), must(inList.Apply(parse("[a]"))))
}

func TestOnlyTextIsAppendedToText(t *testing.T) {
	state := parse("{s=a l=[a] r=^a}")
	for _, line := range []string{"+ s 1", "+ s ^b", "+ s b @idx=0", "+ s[0] b", "+ r b"} {
		patch := must(patchOf(line))
		_, err := patch.Apply(state)
		require.ErrorContains(t, err, "expected a list", line)
		require.False(t, patch.AppendsText(state), line)
	}
	for lines, want := range map[string]bool{
		"+ l b": false, "+ l[0] b": false, "+ new b\n+ new c": false, "= s []\n+ s b": false,
		"+ s[+] b": true, "= new a\n+ new b": true, "+ l b\n+ l[1][+] c\n- l": true,
	} {
		require.Equal(t, want, must(patchOf(lines)).AppendsText(state), lines)
	}
}

// wideState has so many keys, and so many messages under one of them.
func wideState(width int) glyph.Value {
	entries := map[string]any{"messages": slices.Repeat([]any{map[string]string{"text": ""}}, width)}
	for i := range width {
		entries[fmt.Sprint("key", i)] = ""
	}
	return must(glyph.ValueOf(entries, nil))
}

func TestATokenCostsTheSameInAnyState(t *testing.T) {
	const width, rounds = 10_000, 20
	paths := [][]string{{"messages", strconv.Itoa(width - 1), "text"}}
	for i := range 50 {
		paths = append(paths, []string{fmt.Sprint("key", i*199)})
	}
	state := wideState(width)
	for _, path := range paths {
		state = appendText(state, strings.Repeat("x", 100_000), path...)
		state = appendText(state, "x", path...)
	}

	total := allocated(func() {
		for round := range rounds {
			for _, path := range paths {
				patch := must(glyph.AppendText(state, " token", path...))
				require.True(t, patch.AppendsText(state))
				must(patch.Apply(state)) // A second reader of the state applies the patch too.
				state = must(patch.Apply(state))
			}
			state = must(state.With(glyph.Int(int64(round)), "key1"))
		}
	})
	require.Less(t, total/rounds/len(paths), 8<<10)
	require.Len(t, state.Get("key199").Text(), 100_001+rounds*len(" token"))
}

func TestAStateHoldsNothingThatWasReplaced(t *testing.T) {
	held := heldBy(func() glyph.Value {
		entries := map[string]string{"key0": strings.Repeat("x", 4<<20)}
		for i := 1; i < 100; i++ {
			entries[fmt.Sprint("key", i)] = ""
		}
		state := must(glyph.ValueOf(entries, nil))
		for i := range 2000 {
			state = must(state.With(glyph.String(strings.Repeat("y", 1000)), fmt.Sprint("key", i%100)))
		}
		return state
	})
	require.Less(t, held, 1<<20)
}

func TestEditsForkFromAnyOldState(t *testing.T) {
	type version struct {
		state glyph.Value
		texts []string
	}
	eachSeed(t, 8, func(g generator) {
		texts := make([]string, 1+g.IntN(600))
		versions := []version{{must(glyph.ValueOf(texts, nil)), texts}}
		for range 200 {
			old := versions[len(versions)-1-g.IntN(len(versions))>>g.IntN(8)]
			next := version{texts: slices.Clone(old.texts)}
			i := g.IntN(len(texts)) >> (9 * g.IntN(2))
			token := strings.Repeat(g.text(), g.IntN(40))
			if g.IntN(10) == 0 {
				next.texts[i] = token
				next.state = must(old.state.With(glyph.String(token), strconv.Itoa(i)))
			} else {
				next.texts[i] += token
				next.state = appendText(old.state, token, strconv.Itoa(i))
			}
			require.Equal(t, next.texts[i], next.state.Index(i).Text())
			versions = append(versions, next)
		}
		for _, v := range versions {
			require.True(t, must(glyph.ValueOf(v.texts, nil)).Equal(v.state))
		}
	})
}

func TestGoroutinesAppendToOneState(t *testing.T) {
	start := strings.Repeat("x", 1000)
	shared := appendText(wideState(200), start, "key7")
	results := make([]glyph.Value, 8)
	var wg sync.WaitGroup
	for n := range results {
		wg.Go(func() {
			results[n] = shared
			for range 300 {
				results[n] = appendText(results[n], strconv.Itoa(n/2), "key7")
			}
			must(shared.Hash())
		})
	}
	wg.Wait()
	for n, result := range results {
		require.Equal(t, start+strings.Repeat(strconv.Itoa(n/2), 300), result.Get("key7").Text())
	}
	require.Equal(t, start, shared.Get("key7").Text())
}
