package glyph_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/internal/vectors"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func parse(text string) glyph.Value { return must(glyph.Parse([]byte(text), nil)) }

// jsonTree reads JSON with encoding/json, keeping 64-bit integers exact.
func jsonTree(t *testing.T, text []byte) any {
	dec := json.NewDecoder(bytes.NewReader(text))
	dec.UseNumber()
	var tree any
	require.NoError(t, dec.Decode(&tree))
	var byValue func(any) any
	byValue = func(x any) any {
		switch x := x.(type) {
		case json.Number:
			if n, err := strconv.ParseInt(string(x), 10, 64); err == nil && (n > 1<<53 || n < -1<<53) {
				return n
			}
			return must(x.Float64()) + 0
		case []any:
			for i := range x {
				x[i] = byValue(x[i])
			}
		case map[string]any:
			for k := range x {
				x[k] = byValue(x[k])
			}
		}
		return x
	}
	return byValue(tree)
}

func requireJSON(t *testing.T, want string, v glyph.Value) {
	t.Helper()
	require.Equal(t, jsonTree(t, []byte(want)), jsonTree(t, must(v.MarshalJSON())))
}

func TestConformanceCanon(t *testing.T) {
	vectors.Run(t, "glyph/canon.jsonl", func(t *testing.T, c struct{ JSON, Canonical, Hash, Fingerprint string }) {
		v, err := glyph.ParseJSON([]byte(c.JSON), nil)
		require.NoError(t, err)
		hash, fingerprint := must(v.Hash()), must(v.Fingerprint())
		require.Equal(t, c.Canonical, string(must(v.Canonical())))
		require.Equal(t, c.Hash, hex.EncodeToString(hash[:]))
		require.Equal(t, c.Fingerprint, hex.EncodeToString(fingerprint[:]))
	})
}

func TestConformanceParse(t *testing.T) {
	vectors.Run(t, "glyph/parse.jsonl", func(t *testing.T, c struct {
		Text, JSON, Canonical string
		Error                 bool
	}) {
		v, err := glyph.Parse([]byte(c.Text), nil)
		if c.Error {
			var fault *glyph.Error
			require.ErrorAs(t, err, &fault)
			require.Positive(t, fault.Line)
			require.Positive(t, fault.Column)
			return
		}
		require.NoError(t, err)
		requireJSON(t, c.JSON, v)
		require.Equal(t, c.Canonical, string(must(v.Canonical())))
	})
}

func TestConformancePatch(t *testing.T) {
	vectors.Run(t, "glyph/patch.jsonl", func(t *testing.T, c struct {
		Before, Patch, After string
		Error                bool
	}) {
		before := must(glyph.ParseJSON([]byte(c.Before), nil))
		patch, err := glyph.ParsePatch([]byte(c.Patch), nil)
		var after glyph.Value
		if err == nil {
			after, err = patch.Apply(before)
		}
		require.True(t, before.Equal(must(glyph.ParseJSON([]byte(c.Before), nil))), "the old state changed")
		if c.Error {
			require.ErrorAs(t, err, new(*glyph.Error))
			return
		}
		require.NoError(t, err)
		requireJSON(t, c.After, after)

		rewritten := must(glyph.ParsePatch(must(patch.MarshalText()), nil))
		require.True(t, after.Equal(must(rewritten.Apply(before))), rewritten)
	})
}

// The reference implementation's own cases hold the text that the fingerprint hashes.
func TestConformanceUpstream(t *testing.T) {
	dir := vectors.Path(t, "glyph/upstream")
	if _, err := os.Stat(dir); err != nil {
		t.Skip("the vectors have no upstream folder")
	}
	cases := must(os.ReadDir(filepath.Join(dir, "cases")))
	require.NotEmpty(t, cases)
	for _, c := range cases {
		name := strings.TrimSuffix(c.Name(), ".json")
		t.Run(name, func(t *testing.T) {
			v, err := glyph.ParseJSON(must(os.ReadFile(filepath.Join(dir, "cases", c.Name()))), nil)
			require.NoError(t, err)
			want := bytes.TrimSuffix(must(os.ReadFile(filepath.Join(dir, "golden", name+".want"))), []byte("\n"))
			require.Equal(t, sha256.Sum256(want), must(v.Fingerprint()), "want %s\nhave %s", want, v)
		})
	}
}
