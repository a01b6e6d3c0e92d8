package lazily_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// BenchmarkSetToReplicas sets one cell, and waits until every replica has applied that.
func BenchmarkSetToReplicas(b *testing.B) {
	for _, size := range []struct{ nodes, replicas int }{{1000, 1}, {1_000_000, 1}, {1000, 1000}} {
		b.Run(fmt.Sprintf("%d nodes, %d replicas", size.nodes, size.replicas), func(b *testing.B) {
			g := graph.New(nil)
			var cell *graph.Cell[int]
			for range size.nodes {
				cell = graph.NewCell(g, 0, nil)
			}
			var applied sync.WaitGroup
			opts := lazily.Options{MaxFrameBytes: 1 << 28, OnMessage: func(lazily.Message) { applied.Done() }}
			s := newServer(b, g, opts)
			applied.Add(size.replicas)
			for range size.replicas {
				connect(b, inMemory(s), opts)
			}
			applied.Wait()
			for i := 1; b.Loop(); i++ {
				applied.Add(size.replicas)
				cell.Set(g, i)
				applied.Wait()
			}
		})
	}
}
