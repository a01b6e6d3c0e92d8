package lazilyrtc_test

import (
	"context"
	"errors"
	"log"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/lazilyrtc"
)

// The producer is peer 1 of the session, and lets peer 2 read.
func ExampleServe() {
	server := lazily.NewServer(graph.New(nil), &lazily.Options{
		Authorize: func(ctx context.Context, _ *lazily.Peer) (lazily.Grants, error) {
			if id, _ := lazilyrtc.Remote(ctx); id != 2 {
				return lazily.Grants{}, errors.New("unknown peer")
			}
			return lazily.Grants{Read: lazily.AllNodes()}, nil
		},
	})
	log.Fatal(lazilyrtc.Serve(context.Background(), server, "wss://signal.example/session/shop", nil))
}

func ExampleDialer() {
	ctx := context.Background()
	replica, err := lazily.Connect(ctx, lazilyrtc.Dialer("wss://signal.example/session/shop", 1, &lazilyrtc.Options{ID: 2}), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer replica.Close()
	for change, err := range replica.Changes(ctx) {
		log.Println(change.Epoch, err)
	}
}
