package pipestreamtest_test

import (
	"context"
	"io"
	"log"
	"os"
	"strings"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipestreamtest"
)

var echo = pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	_, err := io.Copy(w, e.Body)
	return err
})

func ExampleNewServer() {
	ctx := context.Background()
	server := pipestreamtest.NewServer(echo, nil)
	defer server.Close()

	conn, err := pipestream.Dial(ctx, server.URI, pipestreamtest.ClientTLS(), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()

	if _, err := conn.Process(ctx, os.Stdout, pipestream.Header{}, strings.NewReader("hello")); err != nil {
		log.Fatal(err)
	}
	// Output: hello
}
