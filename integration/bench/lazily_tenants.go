package main

import (
	"context"
	"fmt"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

const cellsPerTenant = 100

// growTenants compares the time that one tenant takes to connect among many and among few.
func growTenants(r *run) (many, few trial, err error) {
	many = connectTenant(r, r.scaled(2000))
	few = connectTenant(r, r.scaled(200))
	return many, few, nil
}

// connectTenant returns a trial in which half of the tenants connect in turn, while the other half
// stay connected. So none finds its Snapshot ready. Its figure is the seconds of one such visit.
func connectTenant(r *run, tenants int) trial {
	g := graph.New(nil)
	for tenant := range tenants {
		for cell := range cellsPerTenant {
			key := fmt.Sprintf("%d/orders/%d", tenant+1, cell)
			graph.NewCell(g, cell, &graph.NodeOptions[int]{Key: key})
		}
	}

	server := lazily.NewServer(g, &lazily.Options{Authorize: readOwnPrefix})
	ln := r.listenUnix()
	r.closeAtEnd(server)
	go func() { check(server.Serve(r.ctx, ln)) }()

	dial := func(tenant int) *lazily.Replica {
		opts := &lazily.Options{PeerID: lazily.PeerID(tenant + 1)}
		return must(lazily.Dial(r.ctx, "unix://"+ln.Addr().String(), opts))
	}
	staying := tenants / 2
	for tenant := range staying {
		r.closeAtEnd(dial(tenant))
	}

	count := 0
	return func() float64 {
		return secondsPerCall(r.scaled(1000), func() {
			count++
			replica := dial(staying + count*scatterPrime%(tenants-staying))
			expect(len(replica.Snapshot().Nodes) == cellsPerTenant, "the tenant's cells")
			check(replica.Close())
		})
	}
}

func readOwnPrefix(_ context.Context, p *lazily.Peer) (lazily.Grants, error) {
	own, err := lazily.Nodes().WithPrefix(fmt.Sprint(p.ID))
	return lazily.Grants{Read: own}, err
}
