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

// moduleRoot returns the main module's folder, which is at or above the working directory.
func moduleRoot(tb testing.TB) string {
	tb.Helper()
	dir, err := os.Getwd()
	if err != nil {
		tb.Fatal(err)
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		// A go.mod would not mark the root, since integration has one too.
		marker := filepath.Join(dir, "internal", "vectors")
		if _, err := os.Stat(marker); err == nil {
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
	dec := json.NewDecoder(bytes.NewReader(data))
	for dec.More() {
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

// Run runs test on each line of a JSON Lines file, as a subtest with the line's "name".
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
			data, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			var v T
			if err := json.Unmarshal(data, &v); err != nil {
				t.Fatal(err)
			}
			test(t, v)
		})
	}
	return len(paths)
}

// Upstream is Files for the fixtures of other implementations, which testdata
// lacks. It skips the test if no file matches.
func Upstream[T any](t *testing.T, pattern string, test func(*testing.T, T)) {
	t.Helper()
	count := Files(t, Path(t, pattern), test)
	if count == 0 {
		t.Skipf("the vectors have no %s", pattern)
	}
}

// Hex is bytes that a vector spells in hexadecimal.
type Hex []byte

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hex) UnmarshalText(text []byte) error {
	// Empty text gives an empty slice and not nil, which tests would tell apart.
	decoded, err := hex.AppendDecode([]byte{}, text)
	if err != nil {
		return err
	}
	*h = decoded
	return nil
}
