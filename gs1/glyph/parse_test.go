package glyph_test

import (
	"encoding/json"
	"errors"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/option"
)

func TestParseSaysWhereAndWhy(t *testing.T) {
	for text, want := range map[string]string{
		"":                                     "line 1, column 1: expected a value, but the text ends",
		"{é=1\n  b 2}":                         `line 2, column 5: expected = or : after the key, found "2}"`,
		`["é" "x`:                              "line 1, column 6: the string is never closed",
		"{a=[1\n2":                             "line 1, column 4: this [ is never closed",
		"[12ab]":                               `line 1, column 4: expected a space, a comma or ], found "ab]"`,
		`["a""b"]`:                             "line 1, column 5: expected a space",
		`"a\b"`:                                "line 1, column 4: expected u and four hex digits",
		`"\ud800\u0041"`:                       `line 1, column 2: \ud800 is half of a surrogate pair`,
		"[a\n\"caf\xe9\"]":                     "line 2, column 5: byte 0xe9 is not UTF-8",
		"\ufeff1":                              "line 1, column 1: the text starts with a byte-order mark",
		"[-9223372036854775809]":               "line 1, column 2: the integer",
		"2025-02-30T00:00:00Z":                 "is not a possible time",
		"0000-01-01T00:00:00+01:00":            "is not a possible time",
		"2025-06-20":                           "expected a time such as",
		"2025-06-20T1:30:00Z":                  "expected a time such as",
		"2025-06-20T10:30:00.1234567890Z":      "expected a time such as",
		"b64\"aG\nk=\"":                        "expected a quote after the base64",
		"1 // one":                             "expected nothing after the value",
		"{#0=1}":                               "needs a schema",
		"Item@{bm=1}(2)":                       "needs a schema",
		"@tab Item [a]\n@end":                  "needs a schema",
		"@tab _ []\n@end":                      "the table has no columns",
		"@tab _ [a b]\n|1|\n@end":              "line 2, column 1: the row has 1 of its 2 cells",
		"@tab _ [a]\n|[\"\\|\\|\" 1 ?]|\n@end": `line 2, column 12: expected a value, found "?]"`,
		"[\x1b[2J]":                            `found "\x1b[2J]"`,
	} {
		_, err := glyph.Parse([]byte(text), nil)
		require.ErrorContains(t, err, want, text)
	}
}

func TestParseJSONIsStrict(t *testing.T) {
	for _, text := range []string{"", "[1,]", "[,1]", "[1 2]", `{"a":1,}`, "{a:1}", "01", "-", "1.", "1e999", "tru", "nulll", "\"\t\"", `"\x"`, "[", "\"\xff\""} {
		_, err := glyph.ParseJSON([]byte(text), nil)
		require.ErrorContains(t, err, "line 1, column ", text)
	}
}

func TestLargeJSONIntegers(t *testing.T) {
	const text = `[9007199254740991, 9007199254740992, 9007199254740993, -1152921504606846976, 1e18, 2.0]`
	var rounded []string
	v := must(glyph.ParseJSON([]byte(text), &glyph.Options{OnRound: func(n string) { rounded = append(rounded, n) }}))
	require.Equal(t, "[9007199254740991 9.007199254740992e+15 9.007199254740992e+15 -1.152921504606847e+18 1e+18 2]", v.String())
	require.Equal(t, []string{"9007199254740993", "-1152921504606846976"}, rounded)

	exact := &glyph.Options{ExactIntegers: true}
	v = must(glyph.ParseJSON([]byte(text), exact))
	require.Equal(t, "[9007199254740991 9007199254740992 9007199254740993 -1152921504606846976 1e+18 2]", v.String())
	requireEqual(t, v, must(glyph.ParseJSON(must(v.MarshalJSON()), exact)))
	_, err := glyph.ParseJSON([]byte("9223372036854775808"), exact)
	require.ErrorContains(t, err, "does not fit 64 bits")
}

func TestNestingLimit(t *testing.T) {
	nest := func(open, inner, closing string, n int) []byte {
		return []byte(strings.Repeat(open, n) + inner + strings.Repeat(closing, n))
	}
	check := func(read func(n int, opts *glyph.Options) error, deepest int) {
		t.Helper()
		require.NoError(t, read(deepest, nil))
		require.ErrorIs(t, read(deepest+1, nil), glyph.ErrTooDeep)
		require.ErrorContains(t, read(1_000_000, nil), "deeper than 128 (Options.MaxDepth)")
		require.NoError(t, read(deepest+1, &glyph.Options{MaxDepth: 129}))
	}
	for _, c := range []struct {
		open, inner, closing string
		deepest              int
	}{
		{"[", "", "]", 128}, {"{a=", "1", "}", 128}, {"A{a=", "1", "}", 128}, {"A@(a ", "1", ")", 128}, {"A(", "", ")", 128},
		{"[", "@tab _ [a]\n|1|\n@end", "]", 126}, {"[", "@tab _ [a]\n|[]|\n@end", "]", 125}, {"[", "@tab _ [a]\n@end", "]", 127},
	} {
		check(func(n int, opts *glyph.Options) error {
			_, err := glyph.Parse(nest(c.open, c.inner, c.closing, n), opts)
			return err
		}, c.deepest)
	}
	check(func(n int, opts *glyph.Options) error {
		_, err := glyph.ParseJSON(nest(`{"a":`, "1", "}", n), opts)
		return err
	}, 128)
	// The path counts too, so that patches cannot deepen a state step by step.
	for prefix, deepest := range map[string]int{"= . ": 128, "=  ": 128, "= a.b ": 126, "+ a.b ": 125, "+ a[0] ": 126, "+ a[+] ": 126} {
		check(func(n int, opts *glyph.Options) error {
			_, err := glyph.ParsePatch([]byte("@patch\n"+prefix+string(nest("[", "", "]", n))+"\n@end"), opts)
			return err
		}, deepest)
	}
}

func TestShortTableCannotStandForAHugeValue(t *testing.T) {
	bomb := "@tab _ [" + strings.Repeat("k", 1<<20) + "]" + strings.Repeat("||", 1<<20) + "@end"
	_, err := glyph.Parse([]byte(bomb), nil)
	require.ErrorContains(t, err, "Options.MaxTableBytes")

	two := []byte("[@tab _ [abc] |1| |2| @end @tab _ [de] |3| @end]")
	must(glyph.Parse(two, &glyph.Options{MaxTableBytes: 8}))
	_, err = glyph.Parse(two, &glyph.Options{MaxTableBytes: 7})
	require.ErrorContains(t, err, "column 40")
}

func TestValueLimit(t *testing.T) {
	errorOf := func(_ any, err error) error { return err }
	for limit := 5; limit <= 6; limit++ {
		opts := &glyph.Options{MaxValues: limit}
		for _, err := range []error{
			errorOf(glyph.Parse([]byte("[1 {a=2} A(3)]"), opts)),
			errorOf(glyph.Parse([]byte("@tab _ [a] |1| || @end"), opts)),
			errorOf(glyph.ParseJSON([]byte(`[1, {"a": 2}, [3]]`), opts)),
			errorOf(glyph.ParsePatch([]byte("@patch\n- a\n= b.c 1\n= . [1]\n@end"), opts)),
		} {
			if limit == 6 {
				require.NoError(t, err)
			} else {
				require.ErrorContains(t, err, "more than 5 values (Options.MaxValues)")
			}
		}
	}
}

func TestLimitErrorsCarryTheirOption(t *testing.T) {
	errorOf := func(_ any, err error) error { return err }
	shallow := &glyph.Options{MaxDepth: 1}
	for _, c := range []struct {
		want option.Name
		err  error
	}{
		{"Options.MaxDepth", errorOf(glyph.Parse([]byte("[[]]"), shallow))},
		{"Options.MaxDepth", errorOf(glyph.ParsePatch([]byte("@patch\n= a []\n@end"), shallow))},
		{"Options.MaxDepth", errorOf(glyph.ValueOf([][]int{{1}}, shallow))},
		{"Options.MaxDepth", errorOf(glyph.ValueOf(json.RawMessage("[[]]"), shallow))},
		{"Options.MaxValues", errorOf(glyph.ParseJSON([]byte("[1]"), &glyph.Options{MaxValues: 1}))},
		{"Options.MaxTableBytes", errorOf(glyph.Parse([]byte("@tab _ [ab] |1| @end"), &glyph.Options{MaxTableBytes: 1}))},
	} {
		name, _ := option.Of(c.err)
		require.Equal(t, c.want, name, c.err)
		require.ErrorContains(t, c.err, "("+string(c.want)+")")
		require.Equal(t, c.want == "Options.MaxDepth", errors.Unwrap(c.err) == glyph.ErrTooDeep, c.err)
	}

	_, named := option.Of(errorOf(glyph.Parse([]byte("["), nil)))
	require.False(t, named)
}

func TestWireForm(t *testing.T) {
	for text, want := range map[string]string{
		"{b=_ _a=_b}":                  `{"_a"="_b" b=∅}`,
		"[a {b=1} c C{d=1}]":           `["a" {b=1} c C{d=1}]`,
		"[{a=1} {a=2} {a=3}]":          "[{a=1} {a=2} {a=3}]",
		"[None() Item@(id 2)]":         "[None(∅) Item{id=2}]",
		"[-0.0 0.0001 0.00001 1e6 5.]": "",
		"[999999.0 1234567.5 1e21]":    "[999999.0 1.2345675e+06 1e+21]",
	} {
		v, err := glyph.Parse([]byte(text), nil)
		if require.Equal(t, want == "", err != nil, text); err == nil {
			require.Equal(t, want, string(must(v.MarshalText())))
		}
	}
}

func TestValuesThatCannotBeWritten(t *testing.T) {
	for _, v := range []glyph.Value{
		glyph.Float(math.NaN()), parse("[-Inf]"), glyph.String("\xff"), glyph.Ref("\xff"),
		glyph.Map(map[string]glyph.Value{"\xff": {}}), glyph.Time(time.Date(10000, 1, 1, 0, 0, 0, 0, time.UTC)),
	} {
		for _, write := range []func() ([]byte, error){v.MarshalText, v.MarshalJSON, v.Canonical} {
			_, err := write()
			require.ErrorAs(t, err, new(*glyph.Error), v)
		}
		_, err := v.Hash()
		require.Error(t, err, v)
	}
	b, err := glyph.Struct("two words", nil).AppendText([]byte("kept"))
	require.ErrorContains(t, err, "is not a word")
	require.Equal(t, "kept", string(b))
}

func TestAccessors(t *testing.T) {
	v := parse(`Doc{n=7 x=1.5 s=hi ok=t raw=b64"aGk=" at=2025-06-20T12:30:00+02:00 who=^u:1 l=[a b] r=Ok(1) nothing=_}`)
	require.Equal(t,
		[]any{"Doc", 10, int64(7), 7.0, 1.5, "hi", true, []byte("hi"), "u:1", "b", "Ok", int64(1)},
		[]any{
			v.Name(), v.Len(), v.Get("n").Int(), v.Get("n").Float(), v.Get("x").Float(), v.Get("s").Text(), v.Get("ok").Bool(),
			v.Get("raw").Bytes(), v.Get("who").Text(), v.Get("l").Index(1).Text(), v.Get("r").Name(), v.Get("r").Get("Ok").Int(),
		})
	require.Equal(t, time.Date(2025, 6, 20, 10, 30, 0, 0, time.UTC), v.Get("at").Time())
	for _, wrong := range []any{v.Int(), v.Text(), v.Index(0), v.Get("x").Int(), v.Get("n").Bool(), v.Get("l").Index(2), v.Get("s").Get("s"), v.Get("s").Name()} {
		require.Zero(t, wrong)
	}
	_, present := v.Lookup("nothing")
	_, absent := v.Lookup("other")
	require.True(t, present && !absent)
}
