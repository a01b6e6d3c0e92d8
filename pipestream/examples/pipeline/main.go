// Command pipeline is an ingestion service. It cuts the files of a folder, and those in its
// archives, into chunks, has a model embed them, and stores the vectors of each file:
//
//	folder ─▶ front: unpack ─▶ cut into chunks ─▶ store
//	                              │   ▲
//	                              ▼   │
//	                  three workers, each with a model
//
// The workers are this program again. The model is any command that speaks the protocol of
// package subprocess. These two store the same, though in the second a worker is killed and
// the model fails and crashes:
//
//	cd pipestream/examples/pipeline
//	go run . ../../../docs /tmp/calm python3 model.py
//	go run . -kill ../../../docs /tmp/rough python3 model.py --flaky
//
// The exit status is 1 if any file failed. All runs on loopback, with the throwaway TLS
// settings of package pipestreamtest. A deployment has a [pipestream.Server] with its own.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"os"
	"time"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	"github.com/triwire/triwire/pipestream/pipestreamtest"
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
	"github.com/triwire/triwire/pipestream/storage"
)

const chunkBytes = 1000

var (
	kill     = flag.Bool("kill", false, "kill one worker in the middle of its work")
	verbose  = flag.Bool("v", false, "log each retry, with its cause")
	isWorker = flag.Bool("worker", false, "be a worker, whose arguments are the model's command")
)

func main() {
	log.SetFlags(0)
	flag.Parse()

	var err error
	switch args := flag.Args(); {
	case *isWorker && len(args) > 0:
		work(args)
	case len(args) > 2:
		err = run(context.Background(), args[0], args[1], args[2:])
	default:
		err = errors.New("usage: pipeline [-kill] [-v] INPUT-FOLDER OUTPUT-FOLDER MODEL-COMMAND")
	}
	if err != nil {
		log.Fatal(err)
	}
}

// newFront returns the stages in front of the workers. A file is stored with all its chunks or
// not at all, and one that fails does not stop the others.
func newFront(workers pipestream.Sender, store storage.Store) pipestream.Handler {
	embed := stage.Scatter(stage.ByLines(chunkBytes), workers, &stage.ParseOptions{
		Policy: &pipestream.Policy{
			OnFailure:     pipestream.Retry,
			OnTimeout:     pipestream.Retry,
			Retries:       5,
			RetryDelay:    50 * time.Millisecond,
			MaxRetryDelay: 5 * time.Second,
			Timeout:       time.Minute,
		},
	})
	return stage.Parse(stage.Archive(&stage.ArchiveOptions{KeepFiles: true}),
		stage.Transform(embed, stage.Sink(sink.Storage(store, nil))),
		&stage.ParseOptions{Policy: &pipestream.Policy{Mode: pipestream.BestEffort}, Parallel: 16})
}

// run starts the service, and sends it a folder.
func run(ctx context.Context, input, output string, model []string) error {
	workers, err := startWorkers(model)
	defer workers.stop()
	if err != nil {
		return err
	}
	// On loopback, a worker that is silent for two seconds is gone.
	opts := &pipestream.Options{IdleTimeout: 2 * time.Second}
	if *verbose {
		opts.Logger = slog.Default()
	}
	pool, err := pipestream.DialPool(ctx, workers.uris, pipestreamtest.ClientTLS(), opts)
	if err != nil {
		return err
	}
	defer pool.Close()
	if *kill {
		go workers.killOne(ctx, pool)
	}

	store, err := storage.OpenDir("vectors", output)
	if err != nil {
		return err
	}
	defer store.Close()
	front := pipestreamtest.NewServer(newFront(pool, store), nil)
	defer front.Close()

	conn, err := pipestream.Dial(ctx, front.URI, pipestreamtest.ClientTLS(), nil)
	if err != nil {
		return err
	}
	defer conn.Close()
	return send(ctx, conn, input)
}

// send sends a folder as one document, and prints what became of each file.
func send(ctx context.Context, conn *pipestream.Conn, folder string) error {
	root, err := os.OpenRoot(folder)
	if err != nil {
		return err
	}
	defer root.Close()

	// Each chunk has a timeout, so a file needs none however large it is.
	policy := &pipestream.Policy{Mode: pipestream.BestEffort, Timeout: -1}
	tree, err := conn.Dehydrate(ctx, pipestream.Header{Policy: policy}, nil)
	if err != nil {
		return err
	}
	go func() {
		files := stage.FolderWith(root.FS(), &stage.FolderOptions{OnSkip: func(path string) {
			fmt.Printf("%q: left out: it is no regular file\n", path)
		}})
		if err := stage.Send(ctx, tree, files); err != nil {
			tree.Cancel(err)
		}
		tree.Seal()
	}()

	var incomplete error
	for r, err := range tree.Results(ctx) {
		path, isFile := r.Input.Metadata[stage.KeyPath]
		if !isFile {
			// This is the folder's own outcome, which comes last.
			if err != nil {
				return err
			}
			return errors.Join(printStored(r), incomplete)
		}

		if err != nil {
			fmt.Printf("%q: %v\n", path, err)
		}
		if failures := r.Metadata[stage.KeyFailures]; failures != "" {
			fmt.Println(failures)
		}
		if err != nil || r.Metadata[stage.KeyMissing] != "" {
			incomplete = errors.New("some files have failed")
		}
	}
	return incomplete
}

// printStored prints the objects that the sink's result names.
func printStored(r pipestream.Result) error {
	var stored data.BlobBag
	if err := data.Read(r.Header, r.Body, &stored, 0); err != nil {
		return err
	}
	for _, blob := range data.Blobs(&stored) {
		fmt.Printf("stored %q\n", blob.GetStorageRef().GetKey())
	}
	return nil
}
