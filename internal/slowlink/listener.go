package slowlink

import (
	"context"
	"net"
	"sync"
	"syscall"
)

// A Listener accepts the connections that its own DialContext makes.
type Listener struct {
	link      *Link
	addr      *net.TCPAddr
	dialed    chan *Conn
	closed    chan struct{}
	closeOnce sync.Once
}

// Listen returns a Listener on the server's side.
func (l *Link) Listen() *Listener {
	l.mu.Lock()
	defer l.mu.Unlock()
	return &Listener{
		link:   l,
		addr:   &net.TCPAddr{IP: loopback(), Port: l.newPortLocked()},
		dialed: make(chan *Conn),
		closed: make(chan struct{}),
	}
}

// DialContext connects from the client's side, and waits for Accept. It ignores the
// network and the address, which it takes so that it fits an http.Transport.
func (ln *Listener) DialContext(ctx context.Context, _, _ string) (net.Conn, error) {
	client, server := ln.link.Pipe()
	select {
	case ln.dialed <- server:
		return client, nil
	case <-ln.closed:
		return nil, client.opError("dial", syscall.ECONNREFUSED)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// Accept implements [net.Listener].
func (ln *Listener) Accept() (net.Conn, error) {
	select {
	case conn := <-ln.dialed:
		return conn, nil
	case <-ln.closed:
		return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: ln.addr, Err: net.ErrClosed}
	}
}

// Close implements [net.Listener].
func (ln *Listener) Close() error {
	ln.closeOnce.Do(func() { close(ln.closed) })
	return nil
}

// Addr implements [net.Listener]. No real socket has the address.
func (ln *Listener) Addr() net.Addr { return ln.addr }
