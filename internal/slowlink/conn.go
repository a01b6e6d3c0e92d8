package slowlink

import (
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

// segmentSize is the most that one packet of a Conn carries.
const segmentSize = 1460

// A Conn is one end of a simulated TCP connection.
//
// As on a real one, a write returns once it is in the send buffer, and that buffer is
// still sent after Close. But a Close with unread input, or input that arrives after
// Close, resets the connection and drops whatever was not yet sent.
type Conn struct {
	link *Link
	out  *wire
	peer *Conn
	addr *net.TCPAddr

	closed bool
	reset  bool

	// Read state.
	readers  waiter
	received []byte
	peerDone bool // the peer's FIN has come

	// Write state.
	writers        waiter
	unsent         []byte
	unacknowledged int  // includes unsent
	window         int  // what the peer has room for
	sending        bool // a segment is waiting for the wire, or on it
	writeClosed    bool
	finSent        bool
}

// Pipe returns the two ends of a new connection.
func (l *Link) Pipe() (client, server *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	client = l.newConnLocked(l.up)
	server = l.newConnLocked(l.down)
	client.peer = server
	server.peer = client
	return client, server
}

func (l *Link) newConnLocked(out *wire) *Conn {
	c := &Conn{
		link:   l,
		out:    out,
		addr:   &net.TCPAddr{IP: loopback(), Port: l.newPortLocked()},
		window: l.config.ReceiveBuffer,
	}
	c.readers.L = &l.mu
	c.writers.L = &l.mu
	return c
}

// Read implements [net.Conn]. What arrived before a reset can still be read, as on Linux.
func (c *Conn) Read(p []byte) (int, error) {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	for {
		switch {
		case c.closed:
			return 0, c.opError("read", net.ErrClosed)
		case c.readers.expiredLocked():
			return 0, c.opError("read", os.ErrDeadlineExceeded)
		case len(c.received) > 0 || len(p) == 0:
			return c.consumeLocked(p), nil
		case c.peerDone:
			return 0, io.EOF
		case c.reset:
			return 0, c.opError("read", syscall.ECONNRESET)
		}
		c.readers.Wait()
	}
}

// consumeLocked moves received bytes to p, and tells the peer of the room that this makes.
func (c *Conn) consumeLocked(p []byte) int {
	n := copy(p, c.received)
	c.received = c.received[n:]
	c.out.sendLocked(packet{arrived: func() {
		c.peer.window += n
		c.peer.transmitLocked()
	}})
	return n
}

// Write implements [net.Conn].
func (c *Conn) Write(p []byte) (int, error) {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	written := 0
	for {
		switch {
		case c.closed:
			return written, c.opError("write", net.ErrClosed)
		case c.writers.expiredLocked():
			return written, c.opError("write", os.ErrDeadlineExceeded)
		case c.reset || c.writeClosed:
			return written, c.opError("write", syscall.EPIPE)
		}

		n := min(len(p)-written, c.link.config.SendBuffer-c.unacknowledged)
		c.unsent = append(c.unsent, p[written:written+n]...)
		c.unacknowledged += n
		written += n
		c.transmitLocked()
		if written == len(p) {
			return written, nil
		}
		c.writers.Wait()
	}
}

// transmitLocked sends the next segment if the peer has room, and the FIN after the last.
func (c *Conn) transmitLocked() {
	if c.sending || c.reset || c.finSent {
		return
	}
	if len(c.unsent) == 0 && c.writeClosed {
		c.finSent = true
		c.out.sendLocked(packet{arrived: c.peer.receiveFINLocked})
		return
	}

	n := min(len(c.unsent), c.window, segmentSize)
	if n == 0 {
		return
	}
	segment := c.unsent[:n]
	c.unsent = c.unsent[n:]
	c.window -= n
	c.sending = true
	c.out.sendLocked(packet{
		size: n,
		sent: func() {
			c.sending = false
			c.transmitLocked()
		},
		arrived: func() { c.peer.receiveLocked(segment) },
	})
}

func (c *Conn) receiveLocked(segment []byte) {
	if c.closed || c.reset {
		c.sendResetLocked()
		return
	}
	c.received = append(c.received, segment...)
	c.readers.Broadcast()
	c.out.sendLocked(packet{arrived: func() { c.peer.receiveAckLocked(len(segment)) }})
}

// receiveAckLocked frees room in the send buffer. As on Linux, a write that is
// blocked goes on only once a third of the buffer is free.
func (c *Conn) receiveAckLocked(n int) {
	c.unacknowledged -= n
	size := c.link.config.SendBuffer
	if size-c.unacknowledged >= size/3 {
		c.writers.Broadcast()
	}
}

func (c *Conn) receiveFINLocked() {
	c.peerDone = true
	c.readers.Broadcast()
}

func (c *Conn) sendResetLocked() {
	if c.reset {
		return
	}
	c.resetLocked()
	c.out.sendLocked(packet{arrived: c.peer.resetLocked})
}

func (c *Conn) resetLocked() {
	c.reset = true
	c.unsent = nil
	c.readers.Broadcast()
	c.writers.Broadcast()
}

// Unacknowledged returns how many written bytes the peer's side has not acknowledged.
// ok is false after a reset, which has lost those bytes, and once the Conn is closed.
func (c *Conn) Unacknowledged() (n int, ok bool) {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	if c.closed {
		return 0, false
	}
	return c.unacknowledged, !c.reset
}

// CloseWrite ends the output. The peer reads io.EOF after all that was written.
func (c *Conn) CloseWrite() error {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.closeWriteLocked()
	return nil
}

func (c *Conn) closeWriteLocked() {
	c.writeClosed = true
	c.writers.Broadcast()
	c.transmitLocked()
}

// Close implements [net.Conn]. It does not wait for the peer.
func (c *Conn) Close() error {
	c.link.mu.Lock()
	defer c.link.mu.Unlock()
	if c.closed {
		return c.opError("close", net.ErrClosed)
	}
	c.closed = true
	c.readers.Broadcast()
	if len(c.received) > 0 {
		c.sendResetLocked()
	}
	c.closeWriteLocked()
	return nil
}

// LocalAddr implements [net.Conn].
func (c *Conn) LocalAddr() net.Addr { return c.addr }

// RemoteAddr implements [net.Conn].
func (c *Conn) RemoteAddr() net.Addr { return c.peer.addr }

// SetDeadline implements [net.Conn].
func (c *Conn) SetDeadline(t time.Time) error {
	c.readers.setDeadline(t)
	c.writers.setDeadline(t)
	return nil
}

// SetReadDeadline implements [net.Conn].
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.readers.setDeadline(t)
	return nil
}

// SetWriteDeadline implements [net.Conn].
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.writers.setDeadline(t)
	return nil
}

func (c *Conn) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Source: c.addr, Addr: c.peer.addr, Err: err}
}
