package slowlink

import (
	"context"
	"io"
	"net"
	"sync"
)

// A Relay is a proxy on a real loopback port that takes each connection across its Link.
// It holds up to the Link's SendBuffer, so keep that small for the server's own socket to fill.
type Relay struct {
	ln      net.Listener
	stop    context.CancelFunc
	running sync.WaitGroup
}

// Relay starts a Relay to a server's address, on a network such as "tcp" or "unix".
func (l *Link) Relay(network, address string) (*Relay, error) {
	ctx, stop := context.WithCancel(context.Background())
	ln, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		stop()
		return nil, err
	}

	r := &Relay{ln: ln, stop: stop}
	r.running.Go(func() {
		for {
			front, err := ln.Accept()
			if err != nil {
				return
			}
			r.running.Go(func() { l.relay(ctx, front, network, address) })
		}
	})
	return r, nil
}

func (l *Link) relay(ctx context.Context, front net.Conn, network, address string) {
	back, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		_ = front.Close()
		return
	}
	if socket, ok := back.(*net.TCPConn); ok {
		_ = socket.SetReadBuffer(l.config.ReceiveBuffer) // or the kernel takes megabytes at once
	}

	client, server := l.Pipe()
	var halves sync.WaitGroup
	halves.Go(func() { Splice(ctx, front, client) })
	halves.Go(func() { Splice(ctx, server, back) })
	halves.Wait()
}

// Addr returns the host and port for clients to dial.
func (r *Relay) Addr() string { return r.ln.Addr().String() }

// Close cuts every connection, and waits for the Relay's goroutines.
func (r *Relay) Close() error {
	r.stop()
	err := r.ln.Close()
	r.running.Wait()
	return err
}

// Splice copies between two connections as a proxy does, and passes on a half-close.
// It closes both once both directions have ended, either has failed, or ctx ends.
func Splice(ctx context.Context, a, b net.Conn) {
	closeBoth := func() {
		_ = a.Close()
		_ = b.Close()
	}
	defer closeBoth()
	stop := context.AfterFunc(ctx, closeBoth)
	defer stop()

	forward := func(dst, src net.Conn) {
		_, err := io.Copy(dst, src)
		half, ok := dst.(interface{ CloseWrite() error })
		if err != nil || !ok {
			closeBoth()
			return
		}
		_ = half.CloseWrite()
	}
	var directions sync.WaitGroup
	directions.Go(func() { forward(a, b) })
	directions.Go(func() { forward(b, a) })
	directions.Wait()
}
