package lazilynats_test

import (
	"context"
	"log"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilynats"
)

func ExampleOwn() {
	ctx := context.Background()
	conn, err := nats.Connect("nats://localhost:4222", nats.MaxReconnects(-1))
	if err != nil {
		log.Fatal(err)
	}
	js, _ := jetstream.New(conn)
	g := graph.New(nil)
	price := graph.NewCell(g, 10, nil)
	owner, err := lazilynats.Own(ctx, js, "shop", g, nil)
	if err != nil {
		log.Fatal(err)
	}
	price.Set(g, 12)
	log.Fatal(owner.Wait(ctx))
}

func ExampleOpenRelay() {
	ctx := context.Background()
	conn, err := nats.Connect("nats://localhost:4222", nats.MaxReconnects(-1))
	if err != nil {
		log.Fatal(err)
	}
	js, _ := jetstream.New(conn)
	relay, err := lazilynats.OpenRelay(ctx, js, "shop", nil)
	if err != nil {
		log.Fatal(err)
	}
	server := lazily.NewServer(relay, &lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: lazily.Nodes(1)}, nil
	}})
	ln, err := lazily.Listen(ctx, "tcp://localhost:7400", nil)
	if err != nil {
		log.Fatal(err)
	}
	log.Fatal(server.Serve(ctx, ln))
}
