// Dashboard is a web service that shows each tenant its own orders and their totals, live. An edit is
// accepted or refused, and of two that race one wins. A page that is cut off reconnects by itself.
//
//	go run ./lazily/examples/dashboard -dir shop
//
// Its sidecar is a second process, which mirrors every order and prints what it derives from them:
//
//	go run ./lazily/examples/dashboard -dir shop -sidecar
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
)

var (
	listen    = flag.String("listen", "127.0.0.1:8080", "the `address` to serve on")
	dir       = flag.String("dir", "shop", "keep the orders, and the sidecar's socket, in this `folder`")
	tenants   = flag.String("tenants", "acme,zenith", "the tenants' `names`, with commas between them")
	isSidecar = flag.Bool("sidecar", false, "be the sidecar of the service that has this -dir")
)

func main() {
	flag.Parse()
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if *isSidecar {
		return runSidecar(ctx, *dir, func(line string) { fmt.Println(line) })
	}

	s, err := openService(ctx, *dir, strings.Split(*tenants, ","))
	if err != nil {
		return err
	}
	ln, err := net.Listen("tcp", *listen)
	if err != nil {
		return errors.Join(err, s.close())
	}
	fmt.Println("listening on", ln.Addr())
	web := &http.Server{Handler: s.routes(), ReadHeaderTimeout: 10 * time.Second}
	go func() {
		log.Print(web.Serve(ln))
		stop()
	}()

	<-ctx.Done()
	closeErr := s.close()
	return errors.Join(closeErr, web.Close())
}
