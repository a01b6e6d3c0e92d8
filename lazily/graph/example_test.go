package graph_test

import (
	"fmt"

	"github.com/triwire/triwire/lazily/graph"
)

func Example() {
	g := graph.New(nil)
	price, quantity := graph.NewCell(g, 10, nil), graph.NewCell(g, 3, nil)
	total := graph.NewSignal(g, func(t *graph.Tracker) (int, error) {
		return price.Read(t) * quantity.Read(t), nil
	}, nil)
	graph.NewEffect(g, func(t *graph.Tracker) error {
		fmt.Println("total:", total.Read(t))
		return nil
	})

	g.Batch(func(b *graph.Batch) {
		price.Set(b, 12)
		quantity.Set(b, 4)
	})
	g.Batch(func(b *graph.Batch) { // the total stays, so the effect does not run
		price.Set(b, 24)
		quantity.Set(b, 2)
	})
	// Output:
	// total: 30
	// total: 48
}
