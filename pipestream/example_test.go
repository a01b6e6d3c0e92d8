package pipestream_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"strings"

	"github.com/triwire/triwire/internal/certs"
	"github.com/triwire/triwire/pipestream"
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

// testTLS stands for your own certificates; `triwire pipestream certs` makes a set.
func testTLS() (server, client *tls.Config) {
	server, client, err := certs.Throwaway()
	if err != nil {
		log.Fatal(err)
	}
	return server, client
}

// A server and a client, and one payload there and back.
func Example() {
	ctx := context.Background()
	serverTLS, clientTLS := testTLS()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	srv := &pipestream.Server{TLSConfig: serverTLS, Handler: pipestream.HandlerFunc(shout)}
	go srv.Serve(ctx, socket)
	defer srv.Shutdown(ctx)

	conn, err := pipestream.Dial(ctx, "pipestream://"+socket.LocalAddr().String()+"/job-7", clientTLS, nil)
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()

	if _, err := conn.Process(ctx, os.Stdout, pipestream.Header{}, strings.NewReader("hello")); err != nil {
		log.Fatal(err)
	}
	// Output: HELLO
}

// connect does what the package's example does, and returns the client's end.
func connect(ctx context.Context) (conn *pipestream.Conn, stop func() error) {
	serverTLS, clientTLS := testTLS()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	srv := &pipestream.Server{TLSConfig: serverTLS, Handler: pipestream.HandlerFunc(shout)}
	go srv.Serve(ctx, socket)
	if conn, err = pipestream.Dial(ctx, "pipestream://"+socket.LocalAddr().String()+"/job-7", clientTLS, nil); err != nil {
		log.Fatal(err)
	}
	return conn, srv.Close
}

// The pages of a book are processed in parallel, and come back in order.
// The one that fails does not disturb the others.
func ExampleConn_Dehydrate() {
	ctx := context.Background()
	conn, stop := connect(ctx)
	defer stop()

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
	serverTLS, clientTLS := testTLS()
	var uris []string
	for range 3 {
		socket, err := net.ListenPacket("udp", "127.0.0.1:0")
		if err != nil {
			log.Fatal(err)
		}
		srv := &pipestream.Server{TLSConfig: serverTLS, Handler: pipestream.HandlerFunc(shout)}
		go srv.Serve(ctx, socket)
		defer srv.Close()
		uris = append(uris, "pipestream://"+socket.LocalAddr().String()+"/job-7")
	}

	pool, err := pipestream.DialPool(ctx, uris, clientTLS, &pipestream.Options{PartSize: 4})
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
