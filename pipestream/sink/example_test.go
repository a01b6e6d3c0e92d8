package sink_test

import (
	"log"
	"os"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
	"github.com/triwire/triwire/pipestream/storage"
)

// The files of each archive are stored, then indexed, and then announced.
func Example() {
	dir, err := storage.OpenDir("files", "/var/lib/files")
	if err != nil {
		log.Fatal(err)
	}
	index, err := sink.Index("http://localhost:9200", "files", nil)
	if err != nil {
		log.Fatal(err)
	}
	notify, err := sink.Notify("https://example.com/hook", []byte(os.Getenv("HOOK_SECRET")), nil)
	if err != nil {
		log.Fatal(err)
	}
	_ = &pipestream.Server{Handler: stage.Parse(stage.Archive(nil), stage.Sink(sink.Storage(dir, nil), index, notify), nil)}
}
