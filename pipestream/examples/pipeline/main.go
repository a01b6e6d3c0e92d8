// Command pipeline takes an archive of text files through three processes:
//
//	sender ─▶ parser: PARSE ─▶ chunker: TRANSFORM to SemanticLayer, SINK to a folder
//
// The sender starts the other two, which are this program again. Try it with
//
//	tar cf /tmp/docs.tar README.md docs
//	go run ./pipestream/examples/pipeline /tmp/docs.tar /tmp/chunks
package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
	"github.com/triwire/triwire/pipestream/storage"
)

func main() {
	log.SetFlags(0)
	if err := run(context.Background(), os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, args []string) error {
	switch role := os.Getenv(envRole); {
	case role == "chunker":
		return chunker(ctx, args[0])
	case role == "parser":
		return parser(ctx, args[0])
	case len(args) != 2:
		return fmt.Errorf("usage: %s ARCHIVE FOLDER", filepath.Base(os.Args[0]))
	}
	return sender(ctx, args[0], args[1])
}

// chunker stores the chunks of each file, once its whole archive has passed.
func chunker(ctx context.Context, folder string) error {
	dir, err := storage.OpenDir("chunks", folder)
	if err != nil {
		return err
	}
	defer dir.Close()
	return serve(ctx, stage.Transform(pipestream.HandlerFunc(chunk), stage.Sink(sink.Storage(dir, nil))))
}

func chunk(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	text, err := io.ReadAll(e.Body)
	if err != nil {
		return err
	}
	chunks, err := data.Chunk(e.Metadata[stage.KeyPath], string(text), 1000)
	if err != nil {
		return err
	}
	return data.Write(w, chunks)
}

// parser passes the files of each archive on. One that is not text does not stop the others.
func parser(ctx context.Context, chunkerAddr string) error {
	conn, err := dial(ctx, chunkerAddr)
	if err != nil {
		return err
	}
	defer conn.Close()
	policy := &pipestream.Policy{Mode: pipestream.Lenient, OnFailure: pipestream.Skip}
	return serve(ctx, stage.Scatter(stage.Archive(nil), conn, &stage.ParseOptions{Policy: policy}))
}

func sender(ctx context.Context, archive, folder string) error {
	file, err := os.Open(archive)
	if err != nil {
		return err
	}
	defer file.Close()
	parserAddr, stop, err := startProcessors(folder)
	if err != nil {
		return err
	}
	defer stop()
	conn, err := dial(ctx, parserAddr)
	if err != nil {
		return err
	}
	defer conn.Close()

	var result bytes.Buffer
	header, err := conn.Process(ctx, &result, pipestream.Header{DocID: filepath.Base(archive)}, file)
	if err != nil {
		return err
	}
	var stored data.BlobBag
	if result.Len() > 0 {
		if err := data.Read(header, &result, &stored, 0); err != nil {
			return err
		}
	}
	for _, blob := range data.Blobs(&stored) {
		fmt.Printf("stored %q, %d bytes of chunks\n", blob.GetStorageRef().GetKey(), blob.GetSizeBytes())
	}
	if missing, ok := header.Metadata[stage.KeyMissing]; ok {
		fmt.Printf("skipped %s:\n%s\n", missing, header.Metadata[stage.KeyFailures])
	}
	return nil
}
