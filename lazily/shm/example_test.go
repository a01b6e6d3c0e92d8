//go:build unix

package shm_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/lazily/shm"
)

// Both ends can have the same options, and would be two processes.
func Example() {
	ctx := context.Background()
	folder, _ := os.MkdirTemp("", "arenas")
	defer os.RemoveAll(folder)
	opts := &lazily.Options{
		SharedMemory: shm.Dir{Path: folder},
		Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.AllNodes()}, nil
		},
	}
	g := graph.New(nil)
	image := graph.NewCell(g, make([]byte, 20<<20), nil) // more than a frame can hold
	server := lazily.NewServer(g, opts)
	defer server.Close()
	near, far := net.Pipe()
	go server.ServeConn(ctx, far)

	replica, err := lazily.Attach(ctx, near, opts)
	if err != nil {
		log.Fatal(err)
	}
	defer replica.Close()
	pixels, err := lazily.Get[[]byte](replica, image.ID())
	fmt.Println(len(pixels), err)
	// Output: 20971520 <nil>
}
