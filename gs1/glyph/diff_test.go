package glyph_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

// padded parses text in which each P stands for a long string, so that no list is cheaper to send whole.
func padded(text string) glyph.Value {
	return parse(strings.ReplaceAll(text, "P", strings.Repeat("p", 100)))
}

func TestDiffInsertsIntoAListUnderAKey(t *testing.T) {
	for _, c := range [][3]string{
		{"{l=[1 2]}", "{l=[0 1 2]}", "+ l 0 @idx=0"},
		{"{l=[P 1 1]}", "{l=[0 P 1 2 1 3]}", "+ l 0 @idx=0\n+ l 2 @idx=3\n+ l 3"},
		{"{l=[{a=P} {b=1}]}", "{l=[0 {a=P} {b=2}]}", "+ l 0 @idx=0\n= [\"l\"][2][\"b\"] 2"},
		{"{l=[1]}", "{l=[2 3 4 1]}", "= l [2 3 4 1]"},
		{"{l=[1 2]}", "{l=[0 1 3]}", "= l [0 1 3]"},
		{"[1 2]", "[0 1 2]", "= . [0 1 2]"},
	} {
		require.Equal(t, c[2], linesOf(glyph.Diff(padded(c[0]), padded(c[1]))))
	}
}

func TestCompactDiff(t *testing.T) {
	for _, c := range [][3]string{
		{"{m=[{text=P}]}", "{m=[{text=Pq}]}", "+ m[0].text q"},
		{"[P a]", "[Pq ab]", "+ [0][+] q\n= [1] ab"},
		{"P", "Pq", "+ [+] q"},
		{`{a="" b=x}`, "{a=y b=x1}", "= a y\n= b x1"},
		{"{l=[P 1 2 3]}", "{l=[P 9 2]}", "= [\"l\"][1] 9\n- [\"l\"][3]"},
		{"[1 P 2 3]", "[P 2 3 1]", "- [0]\n+ [3] 1"},
		{"[[P 1] [P 2]]", "[[P 1] [0 P 2]]", "+ [1][0] 0"},
		{"[{id=1} {id=2 text=P}]", "[{id=2 text=Pq}]", "- [0]\n+ [0].text q"},
		{"{l=[1 2 3]}", "{l=[4 5 6]}", "= l [4 5 6]"},
	} {
		require.Equal(t, c[2], linesOf(glyph.CompactDiff(padded(c[0]), padded(c[1]))))
	}
}

func TestApplyOfCompactDiffGivesTheTarget(t *testing.T) {
	eachSeed(t, 1500, func(g generator) {
		a := g.value(5)
		b := g.mutate(a)
		patch := glyph.CompactDiff(a, b)
		require.Equal(t, a.Equal(b), patch.Len() == 0)
		requireEqual(t, b, must(travel(patch).Apply(a)))
	})
}

func TestFewEditsOfALongListGiveFewLines(t *testing.T) {
	eachSeed(t, 60, func(g generator) {
		distinct := []int{1, 2, 10, 1 << 30}[g.IntN(4)]
		items := make([]glyph.Value, 2000)
		for i := range items {
			items[i] = glyph.Int(int64(g.IntN(distinct)))
		}
		from := glyph.Map(map[string]glyph.Value{"l": glyph.List(items...)})

		onlyInserts := g.IntN(3) == 0
		edits := 1 + g.IntN(12)
		for range edits {
			i := g.IntN(len(items))
			item := glyph.Int(int64(g.IntN(distinct + 1)))
			switch kind := g.IntN(4); {
			case onlyInserts || kind == 0:
				items = slices.Insert(items, i, item)
			case kind == 1:
				items = slices.Delete(items, i, i+1)
			case kind == 2:
				items = append(items[1:], item)
			default:
				items[i] = item
			}
		}
		to := glyph.Map(map[string]glyph.Value{"l": glyph.List(items...)})

		patch := glyph.CompactDiff(from, to)
		require.Less(t, len(linesOf(patch)), 60*edits)
		require.True(t, to.Equal(must(travel(patch).Apply(from))))

		plain := glyph.Diff(from, to)
		require.True(t, to.Equal(must(travel(plain).Apply(from))))
		require.NotRegexp(t, `(?m)^. \S*\[\d+\]( |$)`, plain.String())
		if onlyInserts {
			require.Equal(t, edits, plain.Len())
		}
	})
}

func TestPatchHidesWhatTheReferenceCutsAt(t *testing.T) {
	from := parse(`{"a] @idx="=[1] s=T{"]"=1}}`)
	to := parse(`{"a] @idx="=[{" @idx="="] @idx=1"} 1] s=T{"]"=^" @idx="}}`)
	patch := glyph.Diff(from, to)
	want := `+ ["a\u005d \u0040idx="] {" \u0040idx="="] \u0040idx=1"} @idx=0` + "\n" + `= ["s"]."\u005d" ^" \u0040idx="`
	require.Equal(t, want, linesOf(patch))
	requireEqual(t, to, must(travel(patch).Apply(from)))
}
