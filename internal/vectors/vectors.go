// Package vectors loads conformance vectors for tests.
package vectors

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
)

// Path locates a vector file under $TRIWIRE_VECTORS or, when that is not set,
// under testdata. A relative $TRIWIRE_VECTORS starts at the module's root,
// since each package's tests run in a folder of their own.
func Path(tb testing.TB, name string) string {
	tb.Helper()
	dir := os.Getenv("TRIWIRE_VECTORS")
	switch {
	case dir == "":
		return Testdata(tb, name)
	case filepath.IsAbs(dir):
		return filepath.Join(dir, name)
	default:
		return filepath.Join(moduleRoot(tb), dir, name)
	}
}

// Testdata locates a file in the module's own testdata folder.
func Testdata(tb testing.TB, name string) string {
	tb.Helper()
	return filepath.Join(moduleRoot(tb), "testdata", name)
}

func moduleRoot(tb testing.TB) string {
	tb.Helper()
	dir, err := os.Getwd()
	if err != nil {
		tb.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "internal", "vectors")); err == nil { // and not go.mod, which integration has too
			return dir
		}
	}
	tb.Fatal("the working directory is outside the module")
	return ""
}

// Load decodes each line of a JSON Lines file. It fails on an empty file, so
// that a test cannot pass by running nothing.
func Load[T any](tb testing.TB, name string) []T {
	tb.Helper()
	data, err := os.ReadFile(Path(tb, name))
	if err != nil {
		tb.Fatal(err)
	}
	var cases []T
	for dec := json.NewDecoder(bytes.NewReader(data)); dec.More(); {
		var c T
		if err := dec.Decode(&c); err != nil {
			tb.Fatalf("%s, case %d: %v", name, len(cases)+1, err)
		}
		cases = append(cases, c)
	}
	if len(cases) == 0 {
		tb.Fatalf("%s has no cases", name)
	}
	return cases
}

// Run runs test on each line of a JSON Lines file, as a subtest named by the line.
func Run[T any](t *testing.T, name string, test func(*testing.T, T)) {
	t.Helper()
	names := Load[struct{ Name string }](t, name)
	for i, c := range Load[T](t, name) {
		t.Run(names[i].Name, func(t *testing.T) { test(t, c) })
	}
}

// Files runs test on the JSON files that match a pattern, and counts them.
func Files[T any](t *testing.T, pattern string, test func(*testing.T, T)) int {
	t.Helper()
	paths, err := filepath.Glob(pattern)
	if err != nil {
		t.Fatal(err)
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			var v T
			data, err := os.ReadFile(path)
			if err == nil {
				err = json.Unmarshal(data, &v)
			}
			if err != nil {
				t.Fatal(err)
			}
			test(t, v)
		})
	}
	return len(paths)
}

// Upstream is Files for other people's fixtures, which testdata lacks. Without them it skips the test.
func Upstream[T any](t *testing.T, pattern string, test func(*testing.T, T)) {
	t.Helper()
	if Files(t, Path(t, pattern), test) == 0 {
		t.Skipf("the vectors have no %s", pattern)
	}
}

// Hex is bytes that a vector spells in hexadecimal.
type Hex []byte

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode([]byte{}, text)
	return err
}
