package main

import (
	"archive/tar"
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream/data"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
)

func TestMain(m *testing.M) {
	if os.Getenv("PIPELINE_TEST") == "" {
		os.Exit(m.Run())
	}
	main()
}

func TestTheManualGoesThroughThreeProcesses(t *testing.T) {
	dir, manual := t.TempDir(), os.DirFS("../../../docs")
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	require.NoError(t, w.AddFS(manual))
	require.NoError(t, w.AddFS(fstest.MapFS{"logo.png": {Data: []byte("\x89PNG")}}))
	require.NoError(t, w.Close())
	require.NoError(t, os.WriteFile(filepath.Join(dir, "docs.tar"), archive.Bytes(), 0o666))

	cmd := exec.CommandContext(Context(t), Must(os.Executable()), filepath.Join(dir, "docs.tar"), filepath.Join(dir, "out"))
	cmd.Env = append(os.Environ(), "PIPELINE_TEST=1", "GORACE=atexit_sleep_ms=0")
	output, err := cmd.CombinedOutput()
	require.NoError(t, err, string(output))
	require.Equal(t, 2, strings.Count(string(output), ": process "))
	require.Regexp(t, `skipped 1:\n"logo.png": .*SKIPPED.*not UTF-8`, string(output))

	pages := Must(fs.Glob(manual, "*.md"))
	require.NotEmpty(t, pages)
	for _, page := range pages {
		var chunks data.Semantic
		require.NoError(t, proto.Unmarshal(Must(os.ReadFile(filepath.Join(dir, "out", "docs.tar", page))), &chunks))
		var text strings.Builder
		for _, chunk := range chunks.Chunks {
			text.WriteString(chunk.GetEmbeddingInfo().GetTextContent())
		}
		require.Equal(t, string(Must(fs.ReadFile(manual, page))), text.String())
		require.Contains(t, string(output), `stored "docs.tar/`+page)
	}
}
