package slowlink

import (
	"bytes"
	"net"
	"os"
	"time"
)

// maxUnread is how many datagrams a PacketConn holds for its reader. More are dropped.
const maxUnread = 4096

// A PacketConn is a simulated UDP socket. It reaches every other of its Link.
type PacketConn struct {
	link *Link
	out  *wire
	addr *net.UDPAddr

	readers  waiter
	received []datagram
	closed   bool
}

type datagram struct {
	from    *net.UDPAddr
	payload []byte
}

// PacketPipe returns a new socket on each side. Call it again for more clients or servers.
func (l *Link) PacketPipe() (client, server *PacketConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	client = l.newPacketConnLocked(l.up)
	server = l.newPacketConnLocked(l.down)
	return client, server
}

func (l *Link) newPacketConnLocked(out *wire) *PacketConn {
	c := &PacketConn{link: l, out: out, addr: &net.UDPAddr{IP: loopback(), Port: l.newPortLocked()}}
	c.readers.L = &l.mu
	l.sockets[c.addr.Port] = c
	return c
}

// sendDatagramLocked sends a copy of payload, unless the link drops it.
func (w *wire) sendDatagramLocked(payload []byte, arrived func(payload []byte)) {
	config := w.link.config
	tooLarge := config.MaxDatagram > 0 && len(payload) > config.MaxDatagram
	queueFull := w.waitingBytes+len(payload) > config.Queue
	if tooLarge || queueFull || w.link.random.Float64() < config.Loss {
		return
	}
	payload = bytes.Clone(payload)
	w.sendLocked(packet{size: len(payload), arrived: func() { arrived(payload) }})
}

// WriteTo implements [net.PacketConn]. It never blocks.
func (c *PacketConn) WriteTo(p []byte, addr net.Addr) (int, error) {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	if c.closed {
		return 0, c.opError("write", net.ErrClosed)
	}
	to, ok := addr.(*net.UDPAddr)
	if !ok {
		return 0, c.opError("write", net.InvalidAddrError("not a UDP address"))
	}

	c.out.sendDatagramLocked(p, func(payload []byte) {
		peer := c.link.sockets[to.Port]
		if peer != nil && len(peer.received) < maxUnread {
			peer.received = append(peer.received, datagram{from: c.addr, payload: payload})
			peer.readers.Broadcast()
		}
	})
	return len(p), nil
}

// ReadFrom implements [net.PacketConn].
func (c *PacketConn) ReadFrom(p []byte) (int, net.Addr, error) {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	for {
		switch {
		case c.closed:
			return 0, nil, c.opError("read", net.ErrClosed)
		case c.readers.expiredLocked():
			return 0, nil, c.opError("read", os.ErrDeadlineExceeded)
		case len(c.received) > 0:
			next := c.received[0]
			c.received = c.received[1:]
			return copy(p, next.payload), next.from, nil
		}
		c.readers.Wait()
	}
}

// Close implements [net.PacketConn]. Datagrams that were written still arrive.
func (c *PacketConn) Close() error {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	c.closed = true
	delete(c.link.sockets, c.addr.Port)
	c.readers.Broadcast()
	return nil
}

// LocalAddr implements [net.PacketConn]. No real socket has the address.
func (c *PacketConn) LocalAddr() net.Addr { return c.addr }

// SetDeadline implements [net.PacketConn].
func (c *PacketConn) SetDeadline(t time.Time) error { return c.SetReadDeadline(t) }

// SetReadDeadline implements [net.PacketConn].
func (c *PacketConn) SetReadDeadline(t time.Time) error {
	c.readers.setDeadline(t)
	return nil
}

// SetWriteDeadline does nothing, since a write never blocks.
func (c *PacketConn) SetWriteDeadline(time.Time) error { return nil }

// SetReadBuffer does nothing. Without it quic-go prints a warning.
func (c *PacketConn) SetReadBuffer(int) error { return nil }

// SetWriteBuffer does nothing. Without it quic-go prints a warning.
func (c *PacketConn) SetWriteBuffer(int) error { return nil }

func (c *PacketConn) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: "udp", Source: c.addr, Err: err}
}
