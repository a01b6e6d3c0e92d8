// Agent is a web service that streams each answer of an agent to its own user's browser.
// A run may stop at a tool call until the user approves it, and can be cancelled. A page
// that is reloaded or cut off goes on where it was, and an ended run expires.
//
//	go run ./gs1/examples/agent -dir runs
//
// With -nats and a -name for each, several servers share the runs, and a page may use any of them.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1nats"
)

var (
	listen  = flag.String("listen", "127.0.0.1:8080", "the `address` to serve on")
	dir     = flag.String("dir", "", "keep the runs in this `folder`")
	natsURL = flag.String("nats", "", "keep the runs in JetStream at this `URL`")
	name    = flag.String("name", "a", "this server's name, which no other that shares its runs may have")
	keep    = flag.Duration("keep", time.Hour, "how long an ended run is kept")
	pause   = flag.Duration("pause", 60*time.Millisecond, "the model's time for each token")
)

func main() {
	flag.Parse()
	if err := serve(); err != nil {
		log.Fatal(err)
	}
}

func serve() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	s := &service{name: *name, model: scriptedModel(*pause)}
	feed, err := openFeed(ctx, &gs1.Options{KeepEnded: *keep, OnFrame: s.takeCommand})
	if err != nil {
		return err
	}
	if err := s.open(feed); err != nil {
		return errors.Join(err, feed.Close())
	}

	ln, err := net.Listen("tcp", *listen)
	if err != nil {
		return errors.Join(err, s.close())
	}
	fmt.Println("listening on", ln.Addr())
	server := &http.Server{Handler: s.routes(), ReadTimeout: 10 * time.Second}
	go func() {
		log.Print(server.Serve(ln))
		stop()
	}()

	<-ctx.Done()
	closeErr := s.close()
	return errors.Join(closeErr, server.Close())
}

func openFeed(ctx context.Context, opts *gs1.Options) (*gs1.Feed, error) {
	if *dir != "" {
		return gs1.OpenFeed(*dir, opts)
	}
	if *natsURL == "" {
		return gs1.NewFeed(opts), nil
	}

	conn, err := nats.Connect(*natsURL, nats.MaxReconnects(-1))
	if err != nil {
		return nil, err
	}
	js, err := jetstream.New(conn)
	if err != nil {
		return nil, err
	}
	return gs1nats.OpenFeed(ctx, js, "runs", &gs1nats.Options{GS1: opts})
}
