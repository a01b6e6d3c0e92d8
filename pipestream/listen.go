package pipestream

import (
	"context"
	"errors"
	"net"
	"syscall"
)

// listenUDP listens as net.ListenPacket does, which takes a name's first IPv4 address.
// If this machine does not have that one, listenUDP tries the name's others.
func listenUDP(ctx context.Context, addr string) (net.PacketConn, error) {
	var config net.ListenConfig
	socket, firstErr := config.ListenPacket(ctx, "udp", addr)
	isNotOurs := errors.Is(firstErr, syscall.EADDRNOTAVAIL) || errors.Is(firstErr, syscall.EAFNOSUPPORT)
	if !isNotOurs {
		return socket, firstErr
	}

	host, port, _ := net.SplitHostPort(addr) // ListenPacket has checked it
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, firstErr
	}
	for _, ip := range ips {
		socket, err := config.ListenPacket(ctx, "udp", net.JoinHostPort(ip.Unmap().String(), port))
		if err == nil {
			return socket, nil
		}
	}
	return nil, firstErr
}
