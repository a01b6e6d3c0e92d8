package integration

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/integration/lines"
)

// glyphPy is Python's glyph-py 1.0.1.
type glyphPy struct{ *lines.Peer }

func (p glyphPy) ask(request string, texts ...[]byte) ([]byte, error) {
	words := []string{request}
	for _, text := range texts {
		words = append(words, hex.EncodeToString(text))
	}
	answer, err := p.Ask(words...)
	if err != nil {
		return nil, err
	}
	return hex.DecodeString(answer[0])
}

// sameAs compares by way of JSON, which is how values get in and out of Python.
func sameAs(want glyph.Value, parse func([]byte, *glyph.Options) (glyph.Value, error), text []byte, err error) bool {
	if err != nil {
		return false
	}
	got, err := parse(text, nil)
	return err == nil && string(must(got.MarshalJSON())) == string(must(want.MarshalJSON()))
}

type documents struct{ *rand.Rand }

func (d documents) text() string {
	words := []string{"a", "Z9", "_", "t", "null", "NaN", "é", "😀", " ", "-", ".", "/", "1", "\"", "\\", "|", "\n", "\t", "\x01", "=", ":", ",", "{", "]", "@", "^", "∅"}
	text := ""
	for range d.IntN(4) {
		text += words[d.IntN(len(words))]
	}
	return text
}

func (d documents) value(depth int) any {
	switch n := d.IntN(10 - 4*(depth/3)); n {
	case 0:
		return []any{nil, true, false}[d.IntN(3)]
	case 1:
		return (d.Int64N(1<<53) - 1<<52) >> d.IntN(53)
	case 2:
		return d.NormFloat64() * []float64{1e-7, 1, 1e7, 1e20}[d.IntN(4)]
	case 3, 4, 5:
		return d.text()
	case 6, 7:
		entries := map[string]any{}
		for range d.IntN(5) {
			entries[d.text()] = d.value(depth + 1)
		}
		return entries
	default:
		items, key := make([]any, d.IntN(5)), d.text()
		for i := range items {
			if items[i] = d.value(depth + 1); n == 9 { // a table, from three rows on
				items[i] = map[string]any{"id": i, key: items[i]}
			}
		}
		return items
	}
}

// asGlyphPyRounds keeps seven digits of each float that it writes with an exponent.
func asGlyphPyRounds(v glyph.Value) glyph.Value {
	items, entries := []glyph.Value{}, map[string]glyph.Value{}
	for _, item := range v.Items() {
		items = append(items, asGlyphPyRounds(item))
	}
	for key, item := range v.Entries() {
		entries[key] = asGlyphPyRounds(item)
	}
	switch size := math.Abs(v.Float()); {
	case v.Kind() == glyph.KindList:
		return glyph.List(items...)
	case v.Kind() == glyph.KindMap:
		return glyph.Map(entries)
	case v.Kind() == glyph.KindFloat && (size < 1e-4 || size >= 1e15):
		return glyph.Float(must(strconv.ParseFloat(fmt.Sprintf("%e", v.Float()), 64)))
	}
	return v
}

// The manual lists where the two cannot read each other. Nothing else may differ.
func TestGlyphPyAndWeReadEachOther(t *testing.T) {
	p, d := glyphPy{startPeer(t, python(), "testdata/glyph_peer.py")}, documents{rand.New(rand.NewPCG(1, 2))}
	var tables, rounded, escaped int
	for range 2000 {
		v := must(glyph.ParseJSON(must(json.Marshal(d.value(0))), nil))
		text, err := p.ask("read", must(v.MarshalText()))
		require.True(t, sameAs(v, glyph.ParseJSON, text, err), "it read %v as %s, %v", v, text, err)

		switch text = must(p.ask("write", must(v.MarshalJSON()))); {
		case sameAs(v, glyph.Parse, text, nil):
			tables += bytes.Count(text, []byte("@tab"))
		case sameAs(asGlyphPyRounds(v), glyph.Parse, text, nil):
			rounded++
		default:
			require.Regexp(t, `(?m)^\|.*\\[\\n]`, string(text), "no cell has an escape")
			escaped++
		}
	}
	t.Logf("%d tables were read; %d documents had a float rounded, and %d an escape in a cell", tables, rounded, escaped)
	require.Positive(t, min(tables, rounded, escaped))
}

func TestGlyphPyTakesOnlyPathsThatStartWithADot(t *testing.T) {
	p := glyphPy{startPeer(t, python(), "testdata/glyph_peer.py")}
	from, to := must(glyph.Parse([]byte("{a=1}"), nil)), must(glyph.Parse([]byte("{a=2}"), nil))
	_, err := p.ask("patch", must(from.MarshalText()), must(glyph.Diff(from, to).MarshalText()))
	require.ErrorContains(t, err, "path must start with '.'")

	dotted := []byte("@patch\n= .a 2\n@end")
	text, err := p.ask("patch", must(from.MarshalText()), dotted)
	require.True(t, sameAs(to, glyph.ParseJSON, text, err))
	require.True(t, to.Equal(must(must(glyph.ParsePatch(dotted, nil)).Apply(from))))
}
