package main

import (
	"compress/gzip"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/cmd/triwire/internal/transfer"
	"github.com/triwire/triwire/gs1"
)

// awkwardFiles has the sizes, depths and names that go wrong.
func awkwardFiles() map[string]string {
	files := map[string]string{
		"empty":                         "",
		"one part":                      noise(transfer.DefaultPartSize),
		"sub/three parts.bin":           noise(2*transfer.DefaultPartSize + 1),
		strings.Repeat("d/", 30) + "f":  "deep",
		"-é \"q\" $(touch pwned)\n\x1b": "odd name",
	}
	if runtime.GOOS == "linux" {
		files["not UTF-8 \xff"] = "odder name"
	}
	return files
}

func gunzipTree(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	for name, content := range readTree(t, dir) {
		r, err := gzip.NewReader(strings.NewReader(content))
		require.NoError(t, err, name)
		plain, err := io.ReadAll(r)
		require.NoError(t, err, name)
		name, ok := strings.CutSuffix(name, ".gz")
		require.True(t, ok, name)
		files[name] = string(plain)
	}
	return files
}

func requireSameFiles(t *testing.T, want, got map[string]string) {
	t.Helper()
	require.Equal(t, slices.Sorted(maps.Keys(want)), slices.Sorted(maps.Keys(got)))
	require.True(t, maps.Equal(want, got), "the contents differ")
}

// readEvents checks the log's framing, and returns its payloads.
func readEvents(t *testing.T, dir string) (payloads []string) {
	file, err := os.Open(filepath.Join(dir, "events.gs1"))
	require.NoError(t, err)
	defer file.Close()
	final := false
	for f, err := range gs1.NewReader(file, nil).All() {
		require.NoError(t, err)
		require.True(t, f.HasCRC && !final)
		require.EqualValues(t, len(payloads), f.Seq)
		payloads, final = append(payloads, string(f.Payload)), f.Final
	}
	require.True(t, final)
	return payloads
}

func TestDemoOnTheCurrentFolder(t *testing.T) {
	want := awkwardFiles()
	files := maps.Clone(want)
	files[".git/config"], files["sub/.git"] = "left out", "left out"
	dir := writeTree(t, files)
	require.NoError(t, os.Symlink("..", filepath.Join(dir, "sub", "loop")))

	for range 2 { // the second run must not take the first one's output for input
		cmd := command(t, "demo", "--out", "sub/out")
		cmd.Dir = dir
		o := finish(t, cmd)
		require.Contains(t, o.ok(t), fmt.Sprintf("Compressed %d files, 3.0 MiB to 3.0 MiB", len(want)))
		require.Equal(t, "triwire: left out, as links or other special files: 1\n", o.stderr)
		requireSameFiles(t, want, gunzipTree(t, filepath.Join(dir, "sub/out/files")))
	}
	const name = `-é \"q\" $(touch pwned)\n\u001B`
	require.Contains(t, readEvents(t, filepath.Join(dir, "sub/out")), `Artifact{mime="application/gzip" name="`+name+`" ref="files/`+name+`.gz"}`)
}

func TestDemoOnOneFile(t *testing.T) {
	cmd := command(t, "demo", filepath.Join(writeTree(t, map[string]string{"a/b.txt": "hello"}), "a/b.txt"))
	cmd.Env = append(cmd.Env, "TMPDIR="+t.TempDir())
	_, out, found := strings.Cut(strings.TrimSpace(finish(t, cmd).ok(t)), "Output: ")
	require.True(t, found)
	requireSameFiles(t, map[string]string{"b.txt": "hello"}, gunzipTree(t, filepath.Join(out, "files")))
}

func TestDemoGoesOnPastAFailedFile(t *testing.T) {
	tooLong := strings.Repeat("x", 255) // for a name that ends in .gz
	out := t.TempDir()
	o := triwire(t, "", "demo", writeTree(t, map[string]string{"a": "a", tooLong: "x", "z": "z"}), "--out", out)
	require.Equal(t, cli.ExitPartial, o.status)
	require.Contains(t, o.stderr, "1 of 3 files failed")
	requireSameFiles(t, map[string]string{"a": "a", "z": "z"}, gunzipTree(t, filepath.Join(out, "files")))
	require.Contains(t, strings.Join(readEvents(t, out), "\n"), `Error{code=FILE_FAILED msg="xxx`)

	triwire(t, "", "demo", filepath.Join(out, "missing")).failed(t, "no such file")
	require.Equal(t, cli.ExitUsage, triwire(t, "", "demo", out, "--out", out).status)
}
