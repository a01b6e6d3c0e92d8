//go:build !linux

package udp

import "net"

// Offload returns socket, since only Linux has receive offload.
func Offload(socket net.PacketConn, _ int) net.PacketConn {
	return socket
}
