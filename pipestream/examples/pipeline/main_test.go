package main

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"

	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
)

// envChild makes this binary the program, or its model.
const envChild = "PIPELINE_TEST_CHILD"

func TestMain(m *testing.M) {
	switch {
	case os.Getenv(envChild) == "":
		os.Exit(m.Run())
	case os.Args[1] == "model":
		serveModel(slices.Contains(os.Args, "--flaky"))
	default:
		main()
	}
}

// sample returns a folder of files and archives, and what is to be stored of it.
func sample(t *testing.T) (folder string, want map[string]string) {
	want = map[string]string{"empty.txt": "[empty.txt#0]\n"}
	// Each line of a text is too long to share a chunk.
	text := func(path string, lines int) *fstest.MapFile {
		var content []byte
		for i := range lines {
			line := fmt.Sprintln(path, i, strings.Repeat("é", chunkBytes/3))
			content = append(content, line...)
			want[path] += fmt.Sprintf("[%s#%d]\n%s", path, i, line)
		}
		return &fstest.MapFile{Data: content}
	}

	var zipped bytes.Buffer
	zipWriter := zip.NewWriter(&zipped)
	require.NoError(t, zipWriter.AddFS(fstest.MapFS{
		"a.txt":    text("old/mail.zip/a.txt", 60),
		"b.txt":    text("old/mail.zip/b.txt", 1),
		"logo.png": {Data: []byte("\x89PNG")},
	}))
	require.NoError(t, zipWriter.Close())

	var tarred bytes.Buffer
	gzipWriter := gzip.NewWriter(&tarred)
	tarWriter := tar.NewWriter(gzipWriter)
	require.NoError(t, tarWriter.AddFS(fstest.MapFS{
		"src/c.go": text("code.tar.gz/src/c.go", 100),
		"link":     {Data: []byte("src/c.go"), Mode: fs.ModeSymlink},
	}))
	require.NoError(t, tarWriter.Close())
	require.NoError(t, gzipWriter.Close())

	folder = t.TempDir()
	require.NoError(t, os.CopyFS(folder, fstest.MapFS{
		"README":       text("README", 3),
		"book.md":      text("book.md", 150),
		"empty.txt":    {},
		"old/mail.zip": {Data: zipped.Bytes()},
		"code.tar.gz":  {Data: tarred.Bytes()},
		"cut.zip":      {Data: zipped.Bytes()[:100]},
	}))
	return folder, want
}

func filesIn(t *testing.T, folder string) map[string]string {
	files := map[string]string{}
	fsys := os.DirFS(folder)
	require.NoError(t, fs.WalkDir(fsys, ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[path] = string(Must(fs.ReadFile(fsys, path)))
		}
		return err
	}))
	return files
}

// pipeline runs the program, which has to report a failure, and returns all that it has printed.
func pipeline(t *testing.T, args ...string) string {
	cmd := exec.CommandContext(Context(t), Must(os.Executable()), args...)
	cmd.Env = append(os.Environ(), envChild+"=1", "GORACE=atexit_sleep_ms=0")
	output, err := cmd.CombinedOutput()
	require.EqualError(t, err, "exit status 1", string(output))
	require.NotContains(t, string(output), "DATA RACE")
	return string(output)
}

func TestTheOutputIsTheSameWithAndWithoutFaults(t *testing.T) {
	input, want := sample(t)
	self := Must(os.Executable())
	check := func(t *testing.T, folder, output string) {
		require.Equal(t, want, filesIn(t, folder), output)
		for path := range want {
			require.Contains(t, output, fmt.Sprintf("stored %q\n", path))
		}
		require.Regexp(t, `(?m)^"old/mail.zip/logo.png", part 1: pipestream:.* not UTF-8$`, output)
		require.Regexp(t, `(?m)^"cut.zip": .*ENTITY_INVALID`, output)
		require.Contains(t, output, `"code.tar.gz/link": left out: it is a symbolic link`)
	}

	t.Run("without", func(t *testing.T) {
		t.Parallel()
		folder := t.TempDir()
		check(t, folder, pipeline(t, input, folder, self, "model"))
	})
	t.Run("with", func(t *testing.T) {
		t.Parallel()
		folder := t.TempDir()
		output := pipeline(t, "-kill", "-v", input, folder, self, "model", "--flaky")
		check(t, folder, output)
		for _, fault := range []string{"killed the worker", "a part is sent again", "out of memory", "has crashed"} {
			require.Contains(t, output, fault)
		}
	})
}
