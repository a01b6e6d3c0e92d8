package gs1nats_test

import (
	"context"
	"log"
	"net/http"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/gs1/gs1nats"
)

// Each replica of a web server does this.
func Example() {
	ctx := context.Background()
	conn, err := nats.Connect("nats://localhost:4222", nats.MaxReconnects(-1))
	if err != nil {
		log.Fatal(err)
	}
	js, _ := jetstream.New(conn)
	feed, err := gs1nats.OpenFeed(ctx, js, "agents", &gs1nats.Options{Replicas: 3})
	if err != nil {
		log.Fatal(err)
	}
	go feed.Stream(1).Set(ctx, map[string]any{"status": "searching"})
	log.Fatal(http.ListenAndServe("localhost:8080", gs1http.SSE(feed, nil)))
}
