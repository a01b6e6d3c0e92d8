package main

import (
	"context"
	"crypto/rand"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilyws"
)

//go:embed index.html
var page embed.FS

const shutdownPatience = 5 * time.Second

// A service has the orders of all tenants in one graph.
type service struct {
	graph   *graph.Graph
	tenants map[string]tenant
	server  *lazily.Server
}

// A tenant has its orders, and what its pages may do.
type tenant struct {
	orders *graph.Collection[order]
	grants lazily.Grants
}

func socketIn(dir string) string { return "unix://" + filepath.Join(dir, "sidecar.sock") }

// openService loads the tenants' orders from dir, and serves the sidecar there.
func openService(ctx context.Context, dir string, tenants []string) (*service, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	ln, err := lazily.Listen(ctx, socketIn(dir), nil)
	if err != nil {
		return nil, err
	}

	s := &service{
		graph:   graph.New(&graph.Options{OnError: func(err error) { log.Print(err) }}),
		tenants: make(map[string]tenant),
	}
	for _, name := range tenants {
		s.graph.Batch(func(b *graph.Batch) { s.tenants[name], err = openTenant(b, dir, name) })
		if err != nil {
			return nil, errors.Join(err, ln.Close())
		}
	}

	s.server = lazily.NewServer(s.graph, &lazily.Options{Authorize: s.authorize, OnCommand: s.runCommand})
	go func() {
		if err := s.server.Serve(context.WithoutCancel(ctx), ln); err != nil {
			log.Print(err)
		}
	}()
	return s, nil
}

// openTenant adds a tenant to the graph. Its grants cover the orders that it has yet to place.
func openTenant(b *graph.Batch, dir, name string) (tenant, error) {
	writable, err := lazily.Nodes().WithPrefix("orders", name)
	if err != nil {
		return tenant{}, err
	}
	readable, err := writable.WithPrefix("totals", name)
	if err != nil {
		return tenant{}, err
	}

	orders, err := openOrders(b, dir, name)
	return tenant{orders, lazily.Grants{Identity: name, Read: readable, Write: writable, Commands: true}}, err
}

// close waits until the pages and the sidecar have every change and answer.
func (s *service) close() error {
	ctx, cancel := context.WithTimeout(context.Background(), shutdownPatience)
	defer cancel()
	return s.server.Shutdown(ctx)
}

func (s *service) routes() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServerFS(page))
	mux.Handle("/lazily.js", lazilyws.Script())
	mux.Handle("/graph", lazilyws.Handler(s.server, nil))
	return mux
}

func (s *service) authorize(ctx context.Context, peer *lazily.Peer) (lazily.Grants, error) {
	request := lazilyws.Request(ctx)
	if request == nil {
		// Only Linux says who is at a socket. Elsewhere the folder's mode keeps other users out.
		if peer.Process != nil && peer.Process.UID != os.Getuid() {
			return lazily.Grants{}, errors.New("the sidecar is another user's")
		}
		return lazily.Grants{Read: lazily.AllNodes()}, nil
	}

	// This stands in for a real login.
	t, ok := s.tenants[request.URL.Query().Get("tenant")]
	if !ok {
		return lazily.Grants{}, errors.New("there is no such tenant")
	}
	return t.grants, nil
}

// runCommand places or cancels an order. It runs once, even if the page has to ask again.
func (s *service) runCommand(ctx context.Context, c lazily.Command) error {
	orders := s.tenants[lazily.Identity(ctx)].orders
	switch c.Name {
	case "place":
		var o order
		if err := json.Unmarshal(c.Payload, &o); err != nil {
			return err
		}
		if err := o.validate(); err != nil {
			return err
		}
		return orders.Set(s.graph, rand.Text(), o)
	case "cancel":
		return orders.Delete(s.graph, string(c.Payload))
	default:
		return fmt.Errorf("there is no command %q", c.Name)
	}
}
