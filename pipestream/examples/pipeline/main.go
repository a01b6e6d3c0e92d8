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
	switch os.Getenv(envRole) {
	case roleChunker:
		return chunker(ctx, args[0])
	case roleParser:
		return parser(ctx, args[0])
	}
	if len(args) != 2 {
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

	store := stage.Sink(sink.Storage(dir, nil))
	return serve(ctx, stage.Transform(pipestream.HandlerFunc(chunk), store))
}

// chunkChars is the most characters in a chunk.
const chunkChars = 1000

// chunk turns the text of one file into its chunks.
func chunk(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	text, err := io.ReadAll(e.Body)
	if err != nil {
		return err
	}
	chunks, err := data.Chunk(e.Metadata[stage.KeyPath], string(text), chunkChars)
	if err != nil {
		return err
	}
	return data.Write(w, chunks)
}

// parser passes the files of each archive on. A file that is not text does not stop the others.
func parser(ctx context.Context, chunkerAddr string) error {
	conn, err := dial(ctx, chunkerAddr)
	if err != nil {
		return err
	}
	defer conn.Close()

	policy := &pipestream.Policy{Mode: pipestream.Lenient, OnFailure: pipestream.Skip}
	return serve(ctx, stage.Scatter(stage.Archive(nil), conn, &stage.ParseOptions{Policy: policy}))
}

// sender starts the processors, sends them the archive, and reports what became of it.
func sender(ctx context.Context, archive, folder string) error {
	file, err := os.Open(archive)
	if err != nil {
		return err
	}
	defer file.Close()

	var processors supervisor
	defer processors.stop()
	parserAddr, err := processors.startAll(folder)
	if err != nil {
		return err
	}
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
	return report(header, &result)
}

// report prints the objects that the result names, and the files that were skipped.
func report(header pipestream.Header, result *bytes.Buffer) error {
	var stored data.BlobBag
	if result.Len() > 0 {
		if err := data.Read(header, result, &stored, 0); err != nil {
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
