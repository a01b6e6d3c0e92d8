package lazily_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// A service publishes part of its graph, and a replica changes it.
func Example() {
	ctx := context.Background()
	g := graph.New(nil)
	quantity, price := graph.NewCell(g, 3, nil), graph.NewCell(g, 10, nil)
	total := graph.NewSignal(g, func(t *graph.Tracker) (int, error) { return quantity.Read(t) * price.Read(t), nil }, nil)

	server := lazily.NewServer(g, &lazily.Options{
		Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.Nodes(total.ID()), Write: lazily.Nodes(quantity.ID())}, nil
		},
	})
	defer server.Close()
	ln, err := lazily.Listen(ctx, "tcp://127.0.0.1:0", nil)
	if err != nil {
		log.Fatal(err)
	}
	go server.Serve(ctx, ln)

	replica, err := lazily.Dial(ctx, "tcp://"+ln.Addr().String(), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer replica.Close()
	fmt.Println(lazily.Get[int](replica, total.ID()))
	fmt.Println(lazily.Get[int](replica, price.ID()))

	lazily.Set(ctx, replica, quantity.ID(), 5)
	replica.Resync(ctx) // or see it come with replica.Changes
	fmt.Println(lazily.Get[int](replica, total.ID()))
	// Output:
	// 30 <nil>
	// 0 lazily: node 2: there is none
	// 50 <nil>
}

// A producer and a mirror, with nothing but messages between them.
func ExampleReceiver_Next() {
	ctx := context.Background()
	producer, consumer := net.Pipe()
	defer consumer.Close()

	go func() {
		defer producer.Close()
		sink := lazily.NewWriter(producer, nil)
		for _, m := range []lazily.Message{
			{Snapshot: &lazily.Snapshot{
				Epoch: 1,
				Nodes: []lazily.Node{{ID: 1, TypeTag: "str", Value: lazily.Payload([]byte("open"))}},
				Roots: []lazily.NodeID{1},
			}},
			{Delta: &lazily.Delta{BaseEpoch: 1, Epoch: 2, Ops: []lazily.Op{
				lazily.CellSet(1, lazily.Payload([]byte("closed"))),
			}}},
		} {
			if err := sink.Send(ctx, m); err != nil {
				log.Print(err)
			}
		}
	}()

	mirror := lazily.NewReceiver(nil)
	src, back := lazily.NewReader(consumer, nil), lazily.NewWriter(consumer, nil)
	for {
		if _, err := mirror.Next(ctx, src, back); err != nil {
			fmt.Println(err)
			return
		}
		shop, _ := mirror.Node(1)
		fmt.Printf("epoch %d: %s\n", mirror.Epoch(), shop.Value.Payload)
	}
	// Output:
	// epoch 1: open
	// epoch 2: closed
	// EOF
}

func ExampleCodec() {
	m, err := lazily.JSON.Decode([]byte(`{"Delta": {"base_epoch": 8, "epoch": 9, "ops": [{"Invalidate": {"node": 3}}]}}`))
	if err != nil {
		log.Fatal(err)
	}
	b, err := lazily.Postcard.Append(nil, m)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%v of node %d: % x\n", m.Delta.Ops[0].Type, m.Delta.Ops[0].Node.ID, b)
	// Output: Invalidate of node 3: 01 08 09 01 02 03
}

// A Delta that does not follow from the Receiver's epoch is discarded.
func ExampleReceiver_Apply() {
	r := lazily.NewReceiver(nil)
	for _, m := range []lazily.Message{
		{Snapshot: &lazily.Snapshot{Epoch: 10}},
		{Delta: &lazily.Delta{BaseEpoch: 12, Epoch: 13}},
	} {
		step, err := r.Apply(m)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println("applied:", step.Applied)
		if step.Reply != nil {
			fmt.Println("ask for a Snapshot, from epoch", step.Reply.ResyncRequest.FromEpoch)
		}
	}
	// Output:
	// applied: true
	// applied: false
	// ask for a Snapshot, from epoch 10
}
