package main

import (
	"context"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

func readAllNodes(context.Context, *lazily.Peer) (lazily.Grants, error) {
	return lazily.Grants{Read: lazily.AllNodes()}, nil
}

// growGraph compares the time of one change in a large graph and in a small one.
func growGraph(r *run) (large, small trial, err error) {
	large = setAndApply(r, r.scaled(1_000_000))
	small = setAndApply(r, r.scaled(1000))
	return large, small, nil
}

// setAndApply returns a trial that sets cells all over a graph, each once a
// replica has applied the one before. Its figure is the seconds of one such change.
func setAndApply(r *run, nodes int) trial {
	g := graph.New(nil)
	cells := make([]*graph.Cell[int], nodes)
	for i := range cells {
		cells[i] = graph.NewCell(g, 0, nil)
	}

	applied := make(chan struct{}, 1)
	opts := &lazily.Options{
		MaxFrameBytes: 256 << 20,
		Authorize:     readAllNodes,
		OnMessage:     func(lazily.Message) { applied <- struct{}{} },
	}
	server := lazily.NewServer(g, opts)
	ln := r.listenUnix()
	r.closeAtEnd(server)
	go func() { check(server.Serve(r.ctx, ln)) }()

	replica := must(lazily.Dial(r.ctx, "unix://"+ln.Addr().String(), opts))
	r.closeAtEnd(replica)
	<-applied // The first message is the Snapshot.

	intType := lazily.TypeOf[int]()
	value := 0
	return func() float64 {
		return secondsPerCall(r.scaled(20_000), func() {
			value++
			cell := cells[value*scatterPrime%len(cells)]
			cell.Set(g, value)
			<-applied
			got := must(intType.Get(replica, cell.ID()))
			expect(got == value, "the value at the replica")
		})
	}
}
