package integration

import (
	"context"
	"encoding/json"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
	"github.com/triwire/triwire/pipestream/storage"
	"github.com/triwire/triwire/pipestream/subprocess"
)

const pipelineModel = "../pipestream/examples/pipeline/model.py"

// manualFolder returns a folder with the manual in it three times: as files, in a tar.gz and in a zip.
func manualFolder(t *testing.T) string {
	folder := t.TempDir()
	require.NoError(t, os.CopyFS(filepath.Join(folder, "docs"), os.DirFS("../docs")))
	for _, command := range [][]string{{"tar", "czf", "a.tar.gz", "docs"}, {python(), "-m", "zipfile", "-c", "b.zip", "docs"}} {
		cmd := exec.Command(command[0], command[1:]...)
		cmd.Dir = folder
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, string(output))
	}
	return folder
}

// embeddedManual checks that a folder has every chunk of what manualFolder made, in order, and returns its records.
func embeddedManual(t *testing.T, folder string) map[string]string {
	pages := must(fs.Glob(os.DirFS(".."), "docs/*.md"))
	require.NotEmpty(t, pages)
	stored := map[string]string{}
	for _, page := range pages {
		for _, path := range []string{page, "a.tar.gz/" + page, "b.zip/" + page} {
			stored[path] = string(must(os.ReadFile(filepath.Join(folder, path))))
			var text strings.Builder
			for i, line := range strings.Split(strings.TrimSpace(stored[path]), "\n") {
				var record struct{ ID, Text string }
				require.NoError(t, json.Unmarshal([]byte(line), &record))
				require.Equal(t, path+"#"+strconv.Itoa(i), record.ID)
				text.WriteString(record.Text)
			}
			require.Equal(t, string(must(os.ReadFile("../"+page))), text.String())
		}
	}
	return stored
}

func TestThePipelineExampleWithItsPythonModel(t *testing.T) {
	t.Parallel()
	program := filepath.Join(t.TempDir(), "pipeline")
	run := func(name string, args ...string) string {
		output, err := exec.CommandContext(within(t, 3*time.Minute), name, args...).CombinedOutput()
		require.NoError(t, err, string(output))
		return string(output)
	}
	run("go", "build", "-C", "..", "-o", program, "./pipestream/examples/pipeline")

	input := manualFolder(t)
	calm := t.TempDir()
	run(program, input, calm, python(), pipelineModel)
	rough := t.TempDir()
	output := run(program, "-kill", "-v", input, rough, python(), pipelineModel, "--flaky")

	require.Contains(t, output, "killed the worker")
	require.Contains(t, output, "out of memory")
	require.Equal(t, embeddedManual(t, calm), embeddedManual(t, rough))
}

func TestThePipelinesStagesInFrontOfAGateway(t *testing.T) {
	t.Parallel()
	f := newFarm(t, "", pipenats.Options{AckWait: 2 * time.Second})
	lost, lose := context.WithCancel(t.Context())
	defer lose()
	for i := range 3 {
		model := subprocess.New(exec.Command(python(), pipelineModel, "--flaky"), &subprocess.Options{BatchSize: 16})
		t.Cleanup(func() { model.Close() })
		die := f.worker(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
			if i == 0 && e.Place.Index[len(e.Place.Index)-1] > 5 {
				lose()
				<-ctx.Done()
			}
			return model.ServeEntity(ctx, w, e)
		})
		if i == 0 {
			context.AfterFunc(lost, die)
		}
	}

	output := t.TempDir()
	store := must(storage.OpenDir("vectors", output))
	defer store.Close()
	retry := &pipestream.Policy{OnFailure: pipestream.Retry, RetryDelay: 50 * time.Millisecond}
	embed := stage.Scatter(stage.ByLines(1000), f.gateway(nil), &stage.ParseOptions{Policy: retry})
	front := stage.Parse(stage.Archive(&stage.ArchiveOptions{KeepFiles: true}),
		stage.Transform(embed, stage.Sink(sink.Storage(store, nil))), &stage.ParseOptions{Parallel: 16})

	ctx := within(t, 2*time.Minute)
	tree := must(f.dial(&pipestream.Server{Handler: front}).Dehydrate(ctx, pipestream.Header{}, &pipestream.TreeOptions{DiscardResults: true}))
	require.NoError(t, stage.Send(ctx, tree, stage.Folder(os.DirFS(manualFolder(t)))))
	tree.Seal()
	_, err := tree.Wait(ctx)
	require.NoError(t, err)
	embeddedManual(t, output)
}
