package udp

import (
	"encoding/binary"
	"net"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

const (
	maxBurst   = 64 << 10
	maxControl = 128 // as quic-go has it, with room for the burst's own message
)

// Offload returns a socket for quic-go alone to read, which takes up to so many bursts in
// one system call. If socket is not a plain one, or the kernel refuses, it is returned as it is.
func Offload(socket net.PacketConn, bursts int) net.PacketConn {
	plain, ok := socket.(*net.UDPConn)
	if !ok {
		return socket
	}
	raw, err := plain.SyscallConn()
	if err != nil || raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_GRO, 1) }) != nil || err != nil {
		return socket
	}
	c := &conn{UDPConn: plain, reader: ipv4.NewPacketConn(plain), bursts: make([]ipv4.Message, bursts)}
	for i := range c.bursts {
		c.bursts[i] = ipv4.Message{Buffers: [][]byte{make([]byte, maxBurst)}, OOB: make([]byte, maxControl)}
	}
	return c
}

type conn struct {
	*net.UDPConn
	reader *ipv4.PacketConn // which reads IPv6 as well
	bursts []ipv4.Message
	unread []ipv4.Message // of bursts
	offset int            // in the first of those
}

// ReadBatch cuts bursts back into their datagrams. quic-go calls it in place of its own.
func (c *conn) ReadBatch(datagrams []ipv4.Message, flags int) (n int, _ error) {
	if len(c.unread) == 0 {
		count, err := c.reader.ReadBatch(c.bursts, flags)
		if err != nil {
			return 0, err
		}
		c.unread = c.bursts[:count]
	}
	for ; n < len(datagrams) && len(c.unread) > 0; n++ {
		burst, d := &c.unread[0], &datagrams[n]
		control := burst.OOB[:burst.NN]
		end := min(c.offset+datagramSize(control), burst.N)
		d.N, d.NN, d.Addr = copy(d.Buffers[0], burst.Buffers[0][c.offset:end]), copy(d.OOB, control), burst.Addr
		if c.offset = end; end == burst.N {
			c.unread, c.offset = c.unread[1:], 0
		}
	}
	return n, nil
}

// datagramSize is that of each in a burst but the last, which may be shorter.
func datagramSize(control []byte) int {
	for len(control) > 0 {
		header, body, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			break
		}
		if control = rest; header.Level == unix.SOL_UDP && header.Type == unix.UDP_GRO && len(body) >= 4 {
			return max(1, int(binary.NativeEndian.Uint32(body)))
		}
	}
	return maxBurst
}
