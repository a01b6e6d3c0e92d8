package main

import (
	"context"
	"fmt"
	"log"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// runSidecar mirrors the orders of all tenants into a graph of its own, and
// reports their sum and the largest of them at each change, until ctx ends.
func runSidecar(ctx context.Context, dir string, report func(line string)) error {
	replica, err := lazily.Dial(ctx, socketIn(dir), nil)
	if err != nil {
		return err
	}

	g := graph.New(&graph.Options{OnError: func(err error) { log.Print(err) }})
	remote := graph.Follow(ctx, g, replica)
	orders := graph.MirrorAll[order](g, remote, "orders", nil)
	sum := graph.NewSum(g, orders, order.cost, nil)
	largest := graph.NewFold(g, orders, order.cost, func(a, b int) int { return max(a, b) }, nil)

	graph.NewEffect(g, func(t *graph.Tracker) error {
		line := "cut off"
		if remote.Live(t) {
			line = fmt.Sprintf("all orders: %s, the largest: %s", money(sum.Read(t)), money(largest.Read(t)))
		}
		t.After(func() { report(line) })
		return nil
	})

	<-ctx.Done()
	return replica.Close()
}

func money(cents int) string { return fmt.Sprintf("%d.%02d", cents/100, cents%100) }
