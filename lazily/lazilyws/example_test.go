package lazilyws_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilyws"
)

func Example() {
	g := graph.New(nil)
	status := graph.NewCell(g, "open", nil)
	server := lazily.NewServer(g, &lazily.Options{
		Authorize: func(ctx context.Context, _ *lazily.Peer) (lazily.Grants, error) {
			if lazilyws.Request(ctx).Header.Get("Authorization") != "Bearer example" {
				return lazily.Grants{}, errors.New("unknown token")
			}
			return lazily.Grants{Read: lazily.AllNodes()}, nil
		},
	})
	defer server.Close()
	web := httptest.NewServer(lazilyws.Handler(server, nil))
	defer web.Close()

	dialer := lazilyws.Dialer(web.URL, &lazilyws.Options{Header: http.Header{"Authorization": {"Bearer example"}}})
	replica, err := lazily.Connect(context.Background(), dialer, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer replica.Close()
	fmt.Println(lazily.Get[string](replica, status.ID()))
	// Output: open <nil>
}
