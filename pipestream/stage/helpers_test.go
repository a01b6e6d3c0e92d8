package stage_test

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/triwire/triwire/pipestream"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/stage"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func read(r io.Reader) string { return string(Must(io.ReadAll(r))) }

func named(path string) pipestream.Header {
	return pipestream.Header{Metadata: map[string]string{stage.KeyPath: path}}
}

// upper fails on a payload with "bad" in it, after it has written a result.
var upper = pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	text, err := io.ReadAll(e.Body)
	if err != nil {
		return err
	}
	w.Header.ContentType = "text/upper"
	if Must(w.Write(bytes.ToUpper(text))); bytes.Contains(text, []byte("bad")) {
		return errors.New("a bad part")
	}
	return nil
})

// recording is a sink that sends "path=content" for each part of each document.
func recording() (stage.Reducer, chan string) {
	commits := make(chan string, 100)
	return func(_ context.Context, w *pipestream.ResultWriter, g *stage.Group) error {
		var parts []string
		for part := range g.Parts {
			path, _ := part.Lookup(stage.KeyPath)
			parts = append(parts, path+"="+read(part.Body))
		}
		commits <- fmt.Sprint(parts, " missing ", g.Missing)
		_, err := io.WriteString(w, "committed")
		return err
	}, commits
}

func process(t *testing.T, conn *pipestream.Conn, h pipestream.Header, payload string) (string, pipestream.Header, error) {
	var out strings.Builder
	result, err := conn.Process(Context(t), &out, h, strings.NewReader(payload))
	return out.String(), result, err
}

// The archive helpers take a name and a content in turn.

func tarOf(files ...string) string {
	var b bytes.Buffer
	w := tar.NewWriter(&b)
	for i := 0; i < len(files); i += 2 {
		h := &tar.Header{Name: files[i], Size: int64(len(files[i+1])), Format: tar.FormatGNU}
		if target, ok := strings.CutPrefix(files[i+1], "->"); ok {
			h.Typeflag, h.Linkname, h.Size = tar.TypeSymlink, target, 0
		}
		if err := w.WriteHeader(h); err != nil {
			panic(err)
		}
		Must(io.WriteString(w, files[i+1][:h.Size]))
	}
	Must(0, w.Close())
	return b.String()
}

func zipOf(files ...string) string {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for i := 0; i < len(files); i += 2 {
		Must(io.WriteString(Must(w.Create(files[i])), files[i+1]))
	}
	Must(0, w.Close())
	return b.String()
}

func gzipOf(content string) string {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	Must(io.WriteString(w, content))
	Must(0, w.Close())
	return b.String()
}

func split(t testing.TB, s stage.Splitter, h pipestream.Header, payload string) ([]string, error) {
	return list(s(t.Context(), &pipestream.Entity{Header: h, Body: struct{ io.Reader }{strings.NewReader(payload)}, Size: int64(len(payload))}))
}

func list(parts iter.Seq2[*pipestream.Entity, error]) (listed []string, _ error) {
	for part, err := range parts {
		if err != nil {
			return listed, err
		}
		content, _ := io.ReadAll(part.Body) // its error comes again with the next part
		listed = append(listed, strings.TrimPrefix(part.Metadata[stage.KeyPath]+"="+string(content), "="))
	}
	return listed, nil
}
