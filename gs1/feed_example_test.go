package gs1_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/triwire/triwire/gs1"
)

func ExampleFeed() {
	ctx := context.Background()
	feed := gs1.NewFeed(nil)
	defer feed.Close()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go feed.Serve(ctx, ln)

	job := feed.Stream(1)
	job.Set(ctx, map[string]any{"step": 1, "status": "searching"})
	job.Emit(ctx, gs1.Progress{Pct: 0.5})
	job.Set(ctx, map[string]any{"step": 2, "status": "done"})
	job.End(ctx)

	follower, err := gs1.Follow(ctx, ln.Addr().String(), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer follower.Close()
	for u, err := range follower.All(ctx) {
		switch {
		case err != nil: // the loop ends by itself if the fault is for good
			fmt.Println(err)
		case u.Final:
			return
		case u.Changed:
			fmt.Println(u.State)
		case u.Kind == gs1.KindUI:
			event, _ := gs1.ParseEvent(u.Payload)
			if p, ok := event.(gs1.Progress); ok {
				fmt.Println(100*p.Pct, "percent")
			}
		}
	}
	// Output:
	// {status=searching step=1}
	// 50 percent
	// {status=done step=2}
}

func ExampleSession() {
	ctx := context.Background()
	a, b := net.Pipe()
	go func() {
		sender := gs1.NewSession(gs1.NewConn(a, a, nil), nil)
		defer sender.Close()
		sender.Stream(7).Row(ctx, []any{1, "ann"})
		sender.WaitAck(ctx, 7) // and then leaves without ending the SID
	}()

	receiver := gs1.NewSession(gs1.NewConn(b, b, nil), nil)
	defer receiver.Close()
	for u, err := range receiver.All(ctx) {
		if cut, ok := errors.AsType[*gs1.CutError](err); ok {
			fmt.Println("cut:", cut.SIDs)
		} else if err == nil {
			fmt.Printf("%d %v %s\n", u.SID, u.Kind, u.Payload)
		}
	}
	// Output:
	// 7 row [1 ann]
	// cut: [7]
}

// A program that writes its frames to standard output, for triwire gs1 serve to publish.
func ExampleNewConn() {
	ctx := context.Background()
	out := gs1.NewSession(gs1.NewConn(nil, os.Stdout, nil), nil)
	defer out.Close()
	out.Stream(1).Emit(ctx, gs1.Log{Level: "info", Msg: "started"})
}
