package stage_test

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/stage"
)

func Example() {
	countWords := pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		text, err := io.ReadAll(e.Body)
		fmt.Fprintln(w, len(strings.Fields(string(text))))
		return err
	})
	total := func(_ context.Context, w *pipestream.ResultWriter, g *stage.Group) error {
		var sum, n int
		for part := range g.Parts {
			fmt.Fscan(part.Body, &n)
			sum += n
		}
		fmt.Fprintln(w, sum, "words")
		return nil
	}
	pipeline := stage.Parse(stage.ByLines(16), stage.Transform(countWords, stage.Aggregate(total, nil)), nil)

	// A pipeline is a Handler for a Server, and can be tried without one.
	book := &pipestream.Entity{Body: strings.NewReader("one two three\nfour five\nsix\n")}
	pipeline.ServeEntity(context.Background(), pipestream.NewResultWriter(os.Stdout), book)
	// Output: 6 words
}

func ExampleBatch() {
	embed := stage.Batch(func(_ context.Context, items []*stage.Item) error {
		for _, item := range items {
			fmt.Fprintf(item.Result, "chunk %v has %d bytes, in a batch of %d\n", item.Place, item.Size, len(items))
		}
		return nil
	}, &stage.BatchOptions{Size: 3, Wait: time.Minute})
	pipeline := stage.Parse(stage.ByLines(16), embed, &stage.ParseOptions{Parallel: 3})

	book := &pipestream.Entity{Body: strings.NewReader("one two three\nfour five six\nseven\n")}
	pipeline.ServeEntity(context.Background(), pipestream.NewResultWriter(os.Stdout), book)
	// Output:
	// chunk 0 has 14 bytes, in a batch of 3
	// chunk 1 has 14 bytes, in a batch of 3
	// chunk 2 has 6 bytes, in a batch of 3
}
