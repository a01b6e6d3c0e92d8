package glyph_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
)

func patchOf(lines string) (glyph.Patch, error) {
	return glyph.ParsePatch([]byte("@patch\n"+lines+"\n@end"), nil)
}

func TestDiffSendsOnlyWhatChanged(t *testing.T) {
	for _, c := range [][3]string{
		{"{a=1 b=2 c=3}", "{a=1.0 c=3 d=_}", "= a 1.0\n- b\n= d ∅"},
		{"{a={b={c=1 d=2}}}", "{a={b={c=1 d=3}}}", `= ["a"]["b"]["d"] 3`},
		{"A{b=B{c=1}}", "A{b=B{c=2}}", "= b.c 2"},
		{"{a=A{c=1}}", "{a=B{c=1}}", "= a B{c=1}"},
		{"{log=[a b]}", "{log=[a b c d]}", "+ log c\n+ log d"},
		{"{rows=[{id=1 n=0} {id=2 n=0}]}", "{rows=[{id=1 n=0} {id=2 n=5} {id=3}]}", "= [\"rows\"][1][\"n\"] 5\n+ rows {id=3}"},
		{"{rows=[{a=1 b=1} {a=2 b=2}]}", "{rows=[{a=2 b=2} {a=3 b=3}]}", "= rows [{a=2 b=2} {a=3 b=3}]"},
		{"{l=[1 2 3]}", "{l=[1 9 3]}", "= l [1 9 3]"},
		{"{l=[[1] [2]]}", "{l=[[1] [2 3]]}", "= l [[1] [2 3]]"},
		{"[1]", "[1 2]", "= . [1 2]"},
	} {
		require.Equal(t, "@patch\n"+c[2]+"\n@end", glyph.Diff(parse(c[0]), parse(c[1])).String())
	}
}

func TestPatchIsWrittenAsOthersReadIt(t *testing.T) {
	for read, written := range map[string]string{
		"set .x 1":                         "= x 1",
		`append .items[+] Item@(id 2)`:     "+ items Item{id=2}",
		"append .a[0][+] 1":                "+ a[0][+] 1",
		`= .a["b"]."c d".e _`:              `= a["b"]."c d".e ∅`,
		"+ l  {k:v}  @idx=2":               "+ l {k=v} @idx=2",
		"~ n 1\n~ n -2.0":                  "~ n +1\n~ n -2.0",
		"=  {a:1}\n=  a 2\n=  [\"k\"] [3]": "= . {a=1}\n= a 2\n= k [3]",
	} {
		require.Equal(t, "@patch\n"+written+"\n@end", must(patchOf(read)).String())
	}
	patch := must(glyph.ParsePatch([]byte(`@patch @base=0123456789ABCDEF @target="a b" @keys=name @schema#ab`+"\n@end"), nil))
	require.Equal(t, "@patch @schema#ab @target=\"a b\" @base=0123456789abcdef\n@end", patch.String())
}

func TestPatchSaysWhereAndWhy(t *testing.T) {
	state := parse("{n=9223372036854775807 x=1e308 l=[1] s=Ok({a=1})}")
	for lines, want := range map[string]string{
		"= a 1\nfrob a":     `line 3, column 1: expected @end, or one of`,
		"= a [1 2":          "line 2, column 5: this [ is never closed",
		"= a \"x\n= b y\"":  "line 2, column 5: the string is never closed",
		"= a":               "line 2, column 4: expected a value",
		"= a. 1":            "line 2, column 5: expected a name",
		"~ n +-1":           "expected a number to add",
		"+ l[0] 1 @idx=0":   "@idx is only for an append to a key",
		"+ l[+].a 1":        "[+] can only end",
		"= a 1\n  = b.c 1":  `line 3, column 3: "= b.c": there is no key "b"`,
		"= l[1] 1":          "index 1 is outside a list of 1",
		"= s.Ok.a 2":        "found sum",
		"~ n 1":             "overflows",
		"~ l[0] 1e19":       "overflows",
		"~ x 1e308":         "overflows",
		"- l\n+ l 1\n~ l 1": "expected a number there, found list",
	} {
		patch, err := patchOf(lines)
		if err == nil {
			var after glyph.Value
			after, err = patch.Apply(state)
			requireEqual(t, state, after)
		}
		require.ErrorContains(t, err, want, lines)
	}
}

func TestPatchBase(t *testing.T) {
	state := parse("{count=5 user=alice}")
	patch := must(patchOf("~ count +1"))
	require.NoError(t, patch.SetBase(state))
	require.Equal(t, "2336972389a69c39", patch.Base)
	_, err := patch.Apply(must(patch.Apply(state)))
	require.ErrorIs(t, err, glyph.ErrBase)

	patch.Base = "23\n= a 1"
	_, err = patch.MarshalText()
	require.ErrorContains(t, err, "is not 16 hex digits")
}

func TestHugeIndexIsPlacedAtItsStart(t *testing.T) {
	_, err := patchOf("= l[99999999999999999999] 1")
	require.EqualError(t, err, `glyph: line 2, column 5: "99999999999999999999" is too large for an index`)
}
