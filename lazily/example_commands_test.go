package lazily_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

func ExampleUpdate() {
	ctx := context.Background()
	g := graph.New(nil)
	stock := graph.NewCell(g, 1, &graph.NodeOptions[int]{
		Key: "stock/tea",
		Check: func(ctx context.Context, _, v int) error {
			if v < 0 {
				return fmt.Errorf("sold out, %s", lazily.Identity(ctx))
			}
			return nil
		},
	})
	server := lazily.NewServer(g, &lazily.Options{
		Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes(), Commands: true, Identity: "ann"}, nil
		},
		OnCommand: func(_ context.Context, c lazily.Command) error {
			if c.Name != "restock" {
				return errors.New("no such command")
			}
			stock.Set(g, 10)
			return nil
		},
	})
	defer server.Close()

	near, far := net.Pipe()
	go server.ServeConn(ctx, far) //nolint:errcheck // the replica tells
	replica, err := lazily.Attach(ctx, near, nil)
	if err != nil {
		log.Panic(err)
	}
	defer replica.Close()

	takeOne := func(old int) (int, error) { return old - 1, nil }
	fmt.Println(lazily.Update(ctx, replica, "stock/tea", takeOne))
	fmt.Println(lazily.Update(ctx, replica, "stock/tea", takeOne))
	fmt.Println(replica.Call(ctx, lazily.Command{Name: "restock"}))
	fmt.Println(lazily.GetKey[int](replica, "stock/tea"))
	// Output:
	// <nil>
	// graph: node "stock/tea": sold out, ann
	// <nil>
	// 10 <nil>
}
