package integration

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/vectors"
)

// A jsCase is one input for gs1.js: a frame, or a value with or without a patch for it.
type jsCase struct {
	Text  *string `json:"text,omitempty"`
	JSON  *string `json:"json,omitempty"`
	Patch *string `json:"patch,omitempty"`
	Frame []byte  `json:"frame,omitempty"`
}

// A jsResult is what comes of a jsCase.
type jsResult struct {
	Error string // the code

	Frame string

	JSON                         any
	Canonical, Hash, Fingerprint string
	Unwritable                   bool
}

type glyphVector struct {
	Name, Text, JSON             string
	Before, Patch, After         string
	Canonical, Hash, Fingerprint string
	Error                        bool
}

type frameVector struct {
	Wire    string
	WireHex vectors.Hex `json:"wire_hex"`
	Format  string
}

func runJSCases(t *testing.T, cases []jsCase) []jsResult {
	node := nodeCommand(t, "cases.mjs")
	node.Stdin = bytes.NewReader(must(json.Marshal(cases)))
	output, err := node.Output()
	require.NoError(t, err)

	var results []jsResult
	require.NoError(t, json.Unmarshal(output, &results))
	require.Len(t, results, len(cases))
	return results
}

// jsonValue returns JSON as JavaScript holds it, with every number a float.
func jsonValue[T string | []byte](text T) (value any) {
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		panic(err)
	}
	return value
}

// checkVectors runs the case of each vector in a file, and calls check unless the vector is to be refused.
func checkVectors(t *testing.T, file string, caseOf func(glyphVector) jsCase, check func(glyphVector, jsResult)) {
	all := vectors.Load[glyphVector](t, file)
	var cases []jsCase
	for _, v := range all {
		cases = append(cases, caseOf(v))
	}

	for i, got := range runJSCases(t, cases) {
		v := all[i]
		if v.Error {
			assert.Contains(t, []gs1.Code{gs1.ErrPayload, gs1.ErrBase}, gs1.Code(got.Error), v.Name)
			continue
		}
		assert.Empty(t, got.Error, v.Name)
		check(v, got)
	}
}

func TestConformanceJSGlyph(t *testing.T) {
	t.Parallel()
	checkVectors(t, "glyph/canon.jsonl", func(v glyphVector) jsCase {
		return jsCase{JSON: &v.JSON}
	}, func(v glyphVector, got jsResult) {
		assert.Equal(t, []string{v.Canonical, v.Hash, v.Fingerprint}, []string{got.Canonical, got.Hash, got.Fingerprint}, v.Name)
	})
	checkVectors(t, "glyph/parse.jsonl", func(v glyphVector) jsCase {
		return jsCase{Text: &v.Text}
	}, func(v glyphVector, got jsResult) {
		assert.Equal(t, v.Canonical, got.Canonical, v.Name)
		assert.Equal(t, jsonValue(v.JSON), got.JSON, v.Name)
	})
	checkVectors(t, "glyph/patch.jsonl", func(v glyphVector) jsCase {
		return jsCase{JSON: &v.Before, Patch: &v.Patch}
	}, func(v glyphVector, got jsResult) {
		assert.Equal(t, jsonValue(v.After), got.JSON, v.Name)
	})
}

// The reference implementation's own cases hold the text that the fingerprint hashes.
func TestConformanceJSUpstream(t *testing.T) {
	t.Parallel()
	dir := vectors.Path(t, "glyph/upstream")
	paths := must(filepath.Glob(filepath.Join(dir, "cases", "*.json")))
	if len(paths) == 0 {
		t.Skip("the vectors have no upstream folder")
	}
	var cases []jsCase
	for _, path := range paths {
		cases = append(cases, jsCase{JSON: new(string(must(os.ReadFile(path))))})
	}

	for i, got := range runJSCases(t, cases) {
		name := strings.TrimSuffix(filepath.Base(paths[i]), ".json")
		want := bytes.TrimSuffix(must(os.ReadFile(filepath.Join(dir, "golden", name+".want"))), []byte("\n"))
		assert.Equal(t, fmt.Sprintf("%x", sha256.Sum256(want)), got.Fingerprint, name)
	}
}

// An event holds one frame, so the Go reader, which the same vectors check, cuts the
// streams apart. Whatever it cannot read goes as one more event, and has to be refused.
func TestConformanceJSFrames(t *testing.T) {
	t.Parallel()
	var cases []jsCase
	var want []jsResult
	for _, v := range slices.Concat(vectors.Load[frameVector](t, "gs1/frames.jsonl"), vectors.Load[frameVector](t, "gs1/rejects.jsonl")) {
		if v.Format == "binary" {
			continue
		}
		wire := append([]byte(v.Wire), v.WireHex...)
		reader := gs1.NewReader(bytes.NewReader(wire), &gs1.ReaderOptions{Format: gs1.Text})
		for {
			start := reader.Offset()
			f, err := reader.Read()
			if err == io.EOF {
				break
			}
			if fault, ok := errors.AsType[*gs1.FrameError](err); ok {
				cases = append(cases, jsCase{Frame: wire[start:]})
				want = append(want, jsResult{Error: string(fault.Code)})
				break
			}
			require.NoError(t, err)
			if f.SID != gs1.ControlSID {
				isFinal := f.Final && f.Kind != gs1.KindAck // an ack ends nothing
				cases = append(cases, jsCase{Frame: wire[start:reader.Offset()]})
				want = append(want, jsResult{Frame: fmt.Sprintf("%d %d %s %t %x", f.SID, f.Seq, must(f.Kind.MarshalText()), isFinal, f.Payload)})
			}
		}
	}

	for i, got := range runJSCases(t, cases) {
		assert.Equal(t, want[i], got, "%.200q", cases[i].Frame)
	}
}

// goResult returns what package glyph makes of a case that has Text.
func goResult(c jsCase) jsResult {
	v, err := glyph.Parse([]byte(*c.Text), nil)
	if err == nil && c.Patch != nil {
		var patch glyph.Patch
		patch, err = glyph.ParsePatch([]byte(*c.Patch), nil)
		if err == nil {
			v, err = patch.Apply(v)
		}
	}
	if errors.Is(err, glyph.ErrBase) {
		return jsResult{Error: string(gs1.ErrBase)}
	}
	if err != nil {
		return jsResult{Error: string(gs1.ErrPayload)}
	}

	canonical, err := v.Canonical()
	if err != nil {
		return jsResult{Unwritable: true}
	}
	return jsResult{
		JSON:        jsonValue(must(v.MarshalJSON())),
		Canonical:   string(canonical),
		Hash:        fmt.Sprintf("%x", must(v.Hash())),
		Fingerprint: fmt.Sprintf("%x", must(v.Fingerprint())),
	}
}

// mutate removes, repeats or adds a little at one or two places.
func mutate(random *rand.Rand, text string) string {
	pieces := strings.Fields(`" \ \u \ud83d \ude00 [ ] { } ( ) @( | \| ^ : = , . - + ~ # _ ∅ e 0 9 .0 Z T é 😀 ٣ NaN -Inf b64" [+] [0] @idx=1 @end @tab`)
	pieces = append(pieces, " ", "  ", "\t", "\r", "\n", "\u00a0", "\u2028", "\ufeff", "\x00")

	runes := []rune(text)
	for range 1 + random.IntN(2) {
		start := random.IntN(len(runes) + 1)
		end := min(start+random.IntN(3), len(runes))
		var added []rune
		switch random.IntN(4) {
		case 0:
			added = slices.Repeat(runes[start:end], 2)
		case 1, 2:
			added = []rune(pick(random, pieces))
		}
		runes = slices.Replace(runes, start, end, added...)
	}
	return string(runes)
}

func pick[T any](random *rand.Rand, choices []T) T { return choices[random.IntN(len(choices))] }

// edgeCases are what the vectors lack: values that JSON cannot spell, and appends to strings.
func edgeCases() []jsCase {
	const state = `{big=9223372036854775806 l=[a [b]] s="a" sum=Ok([1]) x=1.0}`
	deep := strings.Repeat("{a=", 128) + "x" + strings.Repeat("}", 128)
	deepPath := strings.Repeat(".a", 127)

	var cases []jsCase
	for _, text := range []string{
		"[0000-01-01T00:00:00Z 9999-12-31T23:59:59.999999999Z 2024-02-29T23:30:00.100-01:30]",
		"0000-01-01T00:00:00+00:01", "9999-12-31T23:59:59-00:01", "2023-02-29T00:00:00Z", "2025-01-01T24:00:00Z", "2025-01-01T23:59:60Z",
		`[b64"aR==" b64"" ^a:b:c ^"" ^é -9223372036854775808 -0.0 5e-324 999999.9999999999 0.00009999999999999999 1e21]`,
		"{\"\uffff\"=1 \"😀\"=2 \"a b\"=3 \"a b c\"=4 \"\\u0001\"=5 \"\\n\"=6}",
	} {
		cases = append(cases, jsCase{Text: &text})
	}
	for _, c := range [][2]string{
		{state, `+ s "b\n"`}, {state, `+ s[+] b`}, {state, `+ l[0][+] b`}, {state, `+ l[0] b`}, {state, `+ s b @idx=0`}, {state, `+ s 1`},
		{state, `~ big +1`}, {state, `~ big +2`}, {state, `~ big -1e3`}, {state, `~ x -1`}, {state, `+ sum.Ok 1`}, {`"a"`, `+ [+] b`},
		{deep, "+ " + deepPath + ".a y"}, {deep, "+ " + deepPath + ".a[+] y"}, {deep, "+ " + deepPath + ".b y"}, {deep, "= " + deepPath + ".a []"},
	} {
		cases = append(cases, jsCase{Text: &c[0], Patch: new("@patch\n" + c[1] + "\n@end")})
	}
	return cases
}

func TestJSAgreesWithGoOnDamagedGlyph(t *testing.T) {
	t.Parallel()
	seeds := edgeCases()
	for _, v := range vectors.Load[glyphVector](t, "glyph/parse.jsonl") {
		seeds = append(seeds, jsCase{Text: &v.Text})
	}
	for _, v := range vectors.Load[glyphVector](t, "glyph/patch.jsonl") {
		before := must(glyph.ParseJSON([]byte(v.Before), nil))
		seeds = append(seeds, jsCase{Text: new(before.String()), Patch: &v.Patch})
	}

	random := rand.New(rand.NewPCG(1, 2))
	cases := slices.Clone(seeds)
	for range 10_000 {
		c := pick(random, seeds)
		if c.Patch != nil {
			c.Patch = new(mutate(random, *c.Patch))
		} else {
			c.Text = new(mutate(random, *c.Text))
		}
		cases = append(cases, c)
	}

	for i, got := range runJSCases(t, cases) {
		if got.Unwritable {
			got.JSON = nil // Go has no JSON for NaN.
		}
		require.Equal(t, goResult(cases[i]), got, "%s", must(json.Marshal(cases[i])))
	}
}
