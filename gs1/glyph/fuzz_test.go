package glyph_test

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/vectors"
)

func writable(v glyph.Value) bool {
	_, err := v.MarshalText()
	return err == nil
}

func FuzzParse(f *testing.F) {
	for _, c := range vectors.Load[struct{ Text string }](f, "glyph/parse.jsonl") {
		f.Add(c.Text, "{a=[1 {b=2}]}")
	}
	f.Fuzz(func(t *testing.T, first, second string) {
		a, err := glyph.Parse([]byte(first), nil)
		if err != nil {
			require.ErrorAs(t, err, new(*glyph.Error))
			return
		}
		if !writable(a) {
			return
		}
		checkForms(t, a)
		if b, err := glyph.Parse([]byte(second), nil); err == nil && writable(b) {
			checkDiff(t, a, b)
			requireEqual(t, b, must(travel(glyph.CompactDiff(a, b)).Apply(a)))
		}
	})
}

func FuzzParseJSON(f *testing.F) {
	for _, c := range vectors.Load[struct{ JSON string }](f, "glyph/canon.jsonl") {
		f.Add([]byte(c.JSON))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		v, err := glyph.ParseJSON(text, nil)
		if err != nil {
			if json.Valid(text) {
				require.Regexp(t, "not UTF-8|too large|deeper", err.Error())
			}
			return
		}
		var want, have any
		require.NoError(t, json.Unmarshal(text, &want))
		require.NoError(t, json.Unmarshal(must(v.MarshalJSON()), &have))
		require.Equal(t, want, have)
	})
}

func FuzzPatch(f *testing.F) {
	for _, c := range vectors.Load[struct{ Before, Patch string }](f, "glyph/patch.jsonl") {
		f.Add(c.Before, c.Patch)
	}
	f.Fuzz(func(t *testing.T, before, text string) {
		state, _ := glyph.Parse([]byte(before), nil)
		patch, err := glyph.ParsePatch([]byte(text), nil)
		if err != nil {
			require.ErrorAs(t, err, new(*glyph.Error))
			return
		}
		was := state.String()
		after, err := patch.Apply(state)
		require.Equal(t, was, state.String())
		if written, unwritable := patch.MarshalText(); unwritable == nil {
			again, errAgain := must(glyph.ParsePatch(written, nil)).Apply(state)
			require.Equal(t, err == nil, errAgain == nil)
			require.True(t, after.Equal(again))
			if writable(after) {
				checkForms(t, after)
			}
		}
	})
}
