package pipestream_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"strings"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipestreamtest"
)

// shout is a Handler that returns its payload in upper case.
func shout(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
	text, err := io.ReadAll(e.Body)
	if err != nil {
		return err
	}
	if len(text) == 0 {
		return errors.New("nothing to shout")
	}
	_, err = w.Write(bytes.ToUpper(text))
	return err
}

// A server and a client, and one payload there and back. The throwaway TLS settings
// stand for your own certificates, of which `triwire pipestream certs` makes a set.
func Example() {
	ctx := context.Background()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	srv := &pipestream.Server{TLSConfig: pipestreamtest.ServerTLS(), Handler: pipestream.HandlerFunc(shout)}
	go srv.Serve(ctx, socket)
	defer srv.Shutdown(ctx)

	conn, err := pipestream.Dial(ctx, "pipestream://"+socket.LocalAddr().String()+"/job-7", pipestreamtest.ClientTLS(), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()

	if _, err := conn.Process(ctx, os.Stdout, pipestream.Header{}, strings.NewReader("hello")); err != nil {
		log.Fatal(err)
	}
	// Output: HELLO
}

// The pages of a book are processed in parallel, and come back in order.
// The one that fails does not disturb the others.
func ExampleConn_Dehydrate() {
	ctx := context.Background()
	srv := pipestreamtest.NewServer(pipestream.HandlerFunc(shout), nil)
	defer srv.Close()
	conn, err := pipestream.Dial(ctx, srv.URI, pipestreamtest.ClientTLS(), nil)
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()

	book, err := conn.Dehydrate(ctx, pipestream.Header{DocID: "book-1"}, nil)
	if err != nil {
		log.Fatal(err)
	}
	go func() {
		defer book.Seal()
		for _, page := range []string{"one", "", "three"} {
			if err := book.Send(ctx, pipestream.Header{}, strings.NewReader(page)); err != nil {
				book.Cancel(err)
				return
			}
		}
	}()

	for r, err := range book.Results(ctx) {
		if err != nil {
			fmt.Println(err)
			continue
		}
		io.Copy(os.Stdout, r.Body)
		fmt.Println()
	}
	outcome, err := book.Wait(ctx)
	fmt.Println(outcome.Complete, "of", outcome.Parts, errors.Is(err, pipestream.CodePolicyNotMet))
	// Output:
	// ONE
	// pipestream: entity 1/2: the peer reports PIPESTREAM_HANDLER_FAILED: nothing to shout
	// THREE
	// pipestream: entity 0/1: the peer reports PIPESTREAM_POLICY_NOT_MET: 1 of its 3 parts failed
	// 2 of 3 true
}

// A pool is used as a connection is, and outlives any one of its processors.
func ExampleDialPool() {
	ctx := context.Background()
	var uris []string
	for range 3 {
		srv := pipestreamtest.NewServer(pipestream.HandlerFunc(shout), nil)
		defer srv.Close()
		uris = append(uris, srv.URI)
	}

	pool, err := pipestream.DialPool(ctx, uris, pipestreamtest.ClientTLS(), &pipestream.Options{PartSize: 4})
	if err != nil {
		log.Fatal(err)
	}
	defer pool.Close()
	stream := io.MultiReader(strings.NewReader("four bytes to a part"))
	if _, err := pool.Process(ctx, os.Stdout, pipestream.Header{}, stream); err != nil {
		log.Fatal(err)
	}
	// Output: FOUR BYTES TO A PART
}

func ExampleParseURI() {
	u, err := pipestream.ParseURI("pipestream://worker.example:4433/job-7/1.42/e5f6")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(u.Host, u.Port, u.Session, u.Scopes, u.Entity)
	// Output: worker.example 4433 job-7 [1 42] 58870
}
