package graph_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

type order struct{ Qty, Price int }

func (o order) cost() int { return o.Qty * o.Price }

func ExampleCollection() {
	g := graph.New(nil)
	orders, err := graph.NewCollection(g, []string{"acme", "orders"}, &graph.NodeOptions[order]{
		Type: lazily.JSONType[order](),
		Check: func(_ context.Context, current, proposed order) error {
			if proposed.Price != current.Price {
				return errors.New("only the quantity may be changed")
			}
			return nil
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	total := graph.NewSum(g, orders, order.cost, &graph.NodeOptions[int]{Key: "acme/total"})

	fmt.Println(orders.Set(g, "bolts", order{Qty: 3, Price: 10}))
	fmt.Println(orders.Set(g, "nuts", order{Qty: 1, Price: 5}))
	fmt.Println(orders.Set(g, "../rival", order{}) != nil)
	fmt.Println(total.Get(g))
	// Output:
	// <nil>
	// <nil>
	// true
	// 35 <nil>
}

func ExampleFollow() {
	ctx := context.Background()
	shop := graph.New(nil)
	graph.NewCell(shop, 30, &graph.NodeOptions[int]{Key: "totals/acme"})
	graph.NewCell(shop, 12, &graph.NodeOptions[int]{Key: "totals/zenith"})
	server := lazily.NewServer(shop, &lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: lazily.AllNodes()}, nil
	}})
	defer server.Close()

	replica, err := lazily.Connect(ctx, func(context.Context) (io.ReadWriteCloser, error) {
		ours, theirs := net.Pipe()
		go server.ServeConn(ctx, theirs) //nolint:errcheck // The replica shows the outcome.
		return ours, nil
	}, nil)
	if err != nil {
		fmt.Println(err)
		return
	}
	defer replica.Close()

	// This is the sidecar.
	g := graph.New(nil)
	totals := graph.MirrorAll[int](g, graph.Follow(ctx, g, replica), "totals", nil)
	revenue := graph.NewSum(g, totals, func(total int) int { return total }, nil)
	fmt.Println(revenue.Get(g))
	// Output: 42 <nil>
}
