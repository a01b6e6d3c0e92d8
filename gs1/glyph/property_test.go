package glyph_test

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

type generator struct{ *rand.Rand }

func eachSeed(t *testing.T, seeds int, test func(generator)) {
	var seed int
	defer func() {
		if t.Failed() {
			t.Log("seed", seed)
		}
	}()
	for seed = range seeds {
		test(generator{rand.New(rand.NewPCG(uint64(seed), 0))})
	}
}

var fragments = []string{
	"a", "b", "id", "t", "null", "NaN", "b64", "map", "_", "0", "-", ".", ":", " ", "|", `\`, `"`, "\n", "\r", "\x00", "\x7f",
	"#", "[", "]", "{", "@end", "@idx=1", "∅", "é", "\u2028", "\ufeff", "\ufffd", "😀",
}

func (g generator) text() string {
	var b strings.Builder
	for range (g.IntN(6) + 1) / 2 {
		b.WriteString(fragments[g.IntN(len(fragments))])
	}
	return b.String()
}

func (g generator) name() string { return []string{"A", "t", "b64", "_x", "é.1"}[g.IntN(5)] }

func (g generator) entries(depth int) map[string]glyph.Value {
	entries := map[string]glyph.Value{}
	for range g.IntN(5) {
		entries[g.text()] = g.value(depth - 1)
	}
	return entries
}

func (g generator) value(depth int) glyph.Value {
	kind := g.IntN(9)
	if depth > 0 && g.IntN(3) > 0 {
		kind = 9 + g.IntN(6)
	}
	switch kind {
	case 0:
		return glyph.Value{}
	case 1:
		return glyph.Bool(g.IntN(2) == 0)
	case 2:
		return glyph.Int(int64(g.Uint64()) >> g.IntN(64))
	case 3:
		return glyph.Float(math.Round(g.NormFloat64()*100) * math.Pow10(g.IntN(30)-15))
	case 4:
		return glyph.Bytes([]byte(g.text()))
	case 5:
		return glyph.Time(time.Unix(g.Int64N(1e11)-5e10, g.Int64N(1e9)*g.Int64N(2)))
	case 6:
		return glyph.Ref(g.text())
	case 7, 8:
		return glyph.String(g.text())
	case 9:
		items := make([]glyph.Value, g.IntN(5))
		for i := range items {
			items[i] = g.value(depth - 1)
		}
		return glyph.List(items...)
	case 10: // rows, which often make a table
		rows, columns := make([]glyph.Value, 2+g.IntN(3)), []string{g.text(), g.text(), g.text()}
		for i := range rows {
			row := map[string]glyph.Value{}
			for _, column := range columns[:2+g.IntN(2)] {
				row[column] = g.value(depth - 2)
			}
			rows[i] = glyph.Map(row)
		}
		return glyph.List(rows...)
	case 11:
		return glyph.Struct(g.name(), g.entries(depth))
	case 12:
		return glyph.Sum(g.name(), g.value(depth-1))
	}
	return glyph.Map(g.entries(depth))
}

// mutate returns a value that shares most of its shape with v.
func (g generator) mutate(v glyph.Value) glyph.Value {
	if g.IntN(12) == 0 {
		return g.value(2)
	}
	switch v.Kind() {
	case glyph.KindList:
		var items []glyph.Value
		for _, item := range v.Items() {
			if g.IntN(15) > 0 {
				items = append(items, g.mutate(item))
			}
		}
		for g.IntN(4) == 0 {
			items = append(items, g.value(1))
		}
		return glyph.List(items...)
	case glyph.KindMap, glyph.KindStruct:
		entries := map[string]glyph.Value{}
		for key, item := range v.Entries() {
			if g.IntN(8) > 0 {
				entries[key] = g.mutate(item)
			}
		}
		if g.IntN(3) == 0 {
			maps.Copy(entries, g.entries(1))
		}
		if v.Kind() == glyph.KindStruct {
			return glyph.Struct(v.Name(), entries)
		}
		return glyph.Map(entries)
	case glyph.KindString:
		return glyph.String(v.Text() + g.text())
	}
	return v
}

func requireEqual(t testing.TB, want, have glyph.Value) {
	t.Helper()
	if !want.Equal(have) || want.String() != have.String() {
		t.Fatalf("want %s\nhave %s", want, have)
	}
}

func checkForms(t testing.TB, v glyph.Value) {
	wire := must(v.MarshalText())
	require.NotContains(t, string(wire), "\n")
	requireEqual(t, v, must(glyph.Parse(wire, nil)))

	canonical := must(v.Canonical())
	require.Equal(t, sha256.Sum256(canonical), must(v.Hash()))
	reread, err := glyph.Parse(canonical, nil)
	require.NoError(t, err, string(canonical))
	require.Equal(t, v.Len(), reread.Len())
	again := must(reread.Canonical())
	require.Equal(t, string(again), string(must(must(glyph.Parse(again, nil)).Canonical())))
}

func TestFormsReadBack(t *testing.T) {
	eachSeed(t, 2000, func(g generator) { checkForms(t, g.value(5)) })
}

func TestHashOfTextLongerThanItsBuffer(t *testing.T) {
	g := generator{rand.New(rand.NewPCG(1, 1))}
	items := []glyph.Value{glyph.String(strings.Repeat("long ", 20_000))}
	for range 1000 {
		items = append(items, g.value(4))
	}
	checkForms(t, glyph.List(items...))
}

func checkDiff(t testing.TB, a, b glyph.Value) {
	before := a.String()
	patch := glyph.Diff(a, b)
	require.Equal(t, a.Equal(b), patch.Len() == 0)
	requireEqual(t, b, must(patch.Apply(a)))

	require.NoError(t, patch.SetBase(a))
	reread, err := glyph.ParsePatch(must(patch.MarshalText()), nil)
	require.NoError(t, err, patch)
	require.Equal(t, patch.String(), reread.String())
	requireEqual(t, b, must(reread.Apply(a)))
	require.Equal(t, before, a.String())
}

func TestApplyOfDiffGivesTheTarget(t *testing.T) {
	eachSeed(t, 3000, func(g generator) {
		a := g.value(5)
		checkDiff(t, a, g.mutate(a))
	})
}

func TestKeysAreInTheOrderOfTheirBytes(t *testing.T) {
	eachSeed(t, 500, func(g generator) {
		entries := map[string]glyph.Value{}
		for range 20 {
			entries[g.text()+g.text()] = glyph.Value{}
		}
		var written []string
		for key := range glyph.Map(entries).Entries() {
			written = append(written, string(must(glyph.String(key).Canonical())))
		}
		require.True(t, slices.IsSorted(written), written)
		require.Len(t, written, len(entries))
	})
}

func TestManyEditsOfALongList(t *testing.T) {
	eachSeed(t, 6, func(g generator) {
		model := make([]int, g.IntN(1500))
		state := must(glyph.ValueOf(map[string][]int{"l": model}, nil))
		text := []byte("@patch\n")
		for n := range 4000 {
			switch i := g.IntN(len(model)+1) >> g.IntN(8); {
			case i == len(model) || g.IntN(2) == 0:
				model, text = slices.Insert(model, i, n), fmt.Appendf(text, "+ l[%d] %d\n", i, n)
			case g.IntN(2) == 0:
				model, text = slices.Delete(model, i, i+1), fmt.Appendf(text, "- l[%d]\n", i)
			default:
				model[i], text = model[i]+n, fmt.Appendf(text, "~ l[%d] %d\n", i, n)
			}
		}
		after := must(must(glyph.ParsePatch(append(text, "@end"...), nil)).Apply(state))
		requireEqual(t, must(glyph.ValueOf(model, nil)), after.Get("l"))
	})
}
