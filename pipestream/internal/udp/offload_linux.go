package udp

import (
	"encoding/binary"
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	// maxBurst is the most that the kernel hands over as one.
	maxBurst = 64 << 10
	// maxControl is the room for a burst's control messages. It is as much as
	// quic-go has, which leaves enough for the UDP_GRO message.
	maxControl = 128
	// sizeofInt is the size of the C int in a UDP_GRO message.
	sizeofInt = 4
)

// Offload returns a socket that takes up to so many bursts in one system call.
// Only quic-go may read from the result. If socket is not a *net.UDPConn, or the
// kernel refuses, Offload returns socket as it is.
func Offload(socket net.PacketConn, bursts int) net.PacketConn {
	udpConn, ok := socket.(*net.UDPConn)
	if !ok {
		return socket
	}
	if err := enableGRO(udpConn); err != nil {
		return socket
	}

	c := &conn{
		UDPConn: udpConn,
		reader:  ipv4.NewPacketConn(udpConn),
		bursts:  make([]ipv4.Message, bursts),
	}
	for i := range c.bursts {
		c.bursts[i].Buffers = [][]byte{make([]byte, maxBurst)}
		c.bursts[i].OOB = make([]byte, maxControl)
	}
	return c
}

func enableGRO(socket *net.UDPConn) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var setErr error
	err = raw.Control(func(fd uintptr) {
		setErr = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_GRO, 1)
	})
	if err != nil {
		return err
	}
	return setErr
}

// A conn is a socket with receive offload. Only one goroutine may read from it.
type conn struct {
	*net.UDPConn
	reader *ipv4.PacketConn // reads IPv6 as well

	bursts []ipv4.Message // the room for one system call
	unread []ipv4.Message // the bursts that still have datagrams to hand over
	offset int            // where the next datagram starts in unread[0]
}

// ReadBatch cuts bursts back into their datagrams. quic-go calls it in place of
// its own batched read.
func (c *conn) ReadBatch(datagrams []ipv4.Message, flags int) (int, error) {
	if len(c.unread) == 0 {
		count, err := c.reader.ReadBatch(c.bursts, flags)
		if err != nil {
			return 0, err
		}
		c.unread = c.bursts[:count]
	}

	n := 0
	for n < len(datagrams) && len(c.unread) > 0 {
		c.takeDatagram(&datagrams[n])
		n++
	}
	return n, nil
}

// takeDatagram copies the next datagram into d. c.unread must not be empty.
func (c *conn) takeDatagram(d *ipv4.Message) {
	burst := &c.unread[0]
	control := burst.OOB[:burst.NN]
	end := min(c.offset+datagramSize(control), burst.N)

	d.N = copy(d.Buffers[0], burst.Buffers[0][c.offset:end])
	d.NN = copy(d.OOB, control)
	d.Addr = burst.Addr

	c.offset = end
	if end == burst.N {
		c.unread = c.unread[1:]
		c.offset = 0
	}
}

// datagramSize returns the size of each datagram in a burst but the last, which
// may be shorter. A burst without a UDP_GRO control message is one datagram.
func datagramSize(control []byte) int {
	for len(control) > 0 {
		header, body, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		isGRO := header.Level == unix.SOL_UDP && header.Type == unix.UDP_GRO
		if isGRO && len(body) >= sizeofInt {
			return max(1, int(binary.NativeEndian.Uint32(body)))
		}
		control = rest
	}
	return maxBurst
}
