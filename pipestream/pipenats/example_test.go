package pipenats_test

import (
	"context"
	"crypto/tls"
	"io"
	"log"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipenats"
)

// One process can be both a gateway and a worker.
func Example() {
	ctx := context.Background()
	conn, err := nats.Connect("nats://localhost:4222", nats.MaxReconnects(-1))
	if err != nil {
		log.Fatal(err)
	}
	js, _ := jetstream.New(conn)
	queue, err := pipenats.Open(ctx, js, nil)
	if err != nil {
		log.Fatal(err)
	}
	go queue.Work(ctx, pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		_, err := io.Copy(w, e.Body)
		return err
	}))

	var conf *tls.Config // with the gateway's certificate
	gateway := &pipestream.Server{TLSConfig: conf, Options: queue.Gateway(nil)}
	log.Fatal(gateway.ListenAndServe(ctx, "localhost:4433"))
}
