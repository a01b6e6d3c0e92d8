package slowlink

import "net"

// Pace returns conn with its writes sent across the link, in the direction from the
// server to the client. Its reads are not changed.
func (l *Link) Pace(conn net.PacketConn) net.PacketConn {
	return &pacedConn{PacketConn: conn, link: l}
}

type pacedConn struct {
	net.PacketConn
	link *Link
}

func (c *pacedConn) WriteTo(p []byte, addr net.Addr) (int, error) {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	c.link.down.sendDatagramLocked(p, func(payload []byte) {
		_, _ = c.PacketConn.WriteTo(payload, addr) // a failure is one more lost datagram
	})
	return len(p), nil
}
