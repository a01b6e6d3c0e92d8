package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestGlyphOfOneValue(t *testing.T) {
	const hash = "2336972389a69c390087bc8f5c07afc8142d7ae078660bce0ad2798c1e9493cd\n"
	for _, text := range asSaved("{\n\"user\": \"alice\",\n\"count\": 5.0\n}\n") {
		require.Equal(t, hash, triwire(t, text, "glyph", "hash", "--json").ok(t))
	}
	for _, text := range asSaved("@tab _ [b a]\n|1|Ok(é)|\n@end\n") {
		require.Equal(t, "[{a={Ok=\"é\"} b=1}]\n", triwire(t, text, "glyph", "canon").ok(t))
	}
	require.Equal(t, `["a\nb",9007199254740993]`+"\n", triwire(t, "[\"a\r\nb\" 9007199254740993]", "glyph", "json").ok(t))
}

func TestGlyphWarnsWhenItRounds(t *testing.T) {
	rounded := triwire(t, "[9007199254740993]", "glyph", "canon", "--json")
	require.Equal(t, "[9.007199254740992e+15]\n", rounded.ok(t))
	require.Regexp(t, "rounded .* 9007199254740993.* --exact", rounded.stderr)
	require.Equal(t, outcome{stdout: "[9007199254740993]\n"}, triwire(t, "[9007199254740993]", "glyph", "canon", "--json", "--exact"))
	require.Empty(t, triwire(t, "[9007199254740991, 1e300]", "glyph", "canon", "--json").stderr)
}

func TestGlyphCompactDiff(t *testing.T) {
	dir := writeTree(t, map[string]string{"old": "{answer=Hello}", "new": `{answer="Hello there"}`})
	from := filepath.Join(dir, "old")
	patch := triwire(t, "", "glyph", "diff", "--compact", "--no-base", from, filepath.Join(dir, "new")).ok(t)
	require.Equal(t, "@patch\n+ answer \" there\"\n@end\n", patch)
	require.Equal(t, "{answer=\"Hello there\"}\n", triwire(t, patch, "glyph", "patch", from, "-").ok(t))
}

func TestGlyphDiffAndPatch(t *testing.T) {
	dir := writeTree(t, map[string]string{"old": `{"user":"alice","count":5}`, "new": `{"count":6,"user":"alice","x":null}`})
	from, to := filepath.Join(dir, "old"), filepath.Join(dir, "new")
	patch := triwire(t, "", "glyph", "diff", "--json", from, to).ok(t)
	require.Equal(t, "@patch @base=2336972389a69c39\n= count 6\n= x ∅\n@end\n", patch)
	for _, text := range append(asSaved(patch), strings.ReplaceAll(patch, "\n", "\r")) {
		require.Equal(t, `{"count":6,"user":"alice","x":null}`+"\n", triwire(t, text, "glyph", "patch", "--json", from, "-").ok(t))
	}
	require.Equal(t, "{count=6 user=alice x=∅}\n", triwire(t, patch, "glyph", "patch", from, "-").ok(t))
	require.Empty(t, triwire(t, patch, "glyph", "patch", to, "-").failed(t, "the patch has base 2336972389a69c39"))
	require.Equal(t, "@patch\n@end\n", triwire(t, "", "glyph", "diff", "--no-base", to, to).ok(t))

	require.Empty(t, triwire(t, "\n\n@patch\n= a 1\n~ b 1\n@end", "glyph", "patch", from, "-").failed(t, "line 5, column 1"))
	triwire(t, "", "glyph", "patch", from, to).failed(t, to+": glyph: line 1, column 1: expected @patch")
}

func TestGlyphRefuses(t *testing.T) {
	triwire(t, "{a=1\n b}", "glyph", "canon").failed(t, "line 2, column 3: expected = or :")
	triwire(t, strings.Repeat("[", 1e6), "glyph", "hash", "--json").failed(t, "deeper than 128 (--max-depth)")
	triwire(t, "\ufeff\"caf\xe9\"", "glyph", "json").failed(t, "not UTF-8")
	triwire(t, "[\x00]\x00", "glyph", "json").failed(t, "UTF-16 without a byte-order mark")
	triwire(t, "[1 2 3]", "glyph", "json", "--max-size", "4").failed(t, "--max-size")
	triwire(t, "NaN", "glyph", "hash").failed(t, "NaN cannot be written")
}
