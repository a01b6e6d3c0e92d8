package pipestream

import (
	"context"
	"net"

	"github.com/quic-go/quic-go"

	"github.com/triwire/triwire/pipestream/internal/udp"
)

// A route is a client's QUIC connection with its sockets. One goroutine at a time may use it.
type route struct {
	quic   *quic.Conn
	active *endpoint
	spare  *endpoint // is nil if there can be none

	prepared  bool // prepare has tried the spare
	confirmed bool // the connection can switch to the spare
}

// An endpoint is a socket, and the path that leads from there to the server.
type endpoint struct {
	socket    net.PacketConn
	transport *quic.Transport
	path      *quic.Path // is nil for the first, until that is probed as a spare
}

// newEndpoint takes over socket.
func newEndpoint(socket net.PacketConn) *endpoint {
	return &endpoint{socket: socket, transport: &quic.Transport{Conn: udp.Offload(socket, 1)}}
}

// close does nothing if p is nil.
func (p *endpoint) close() {
	if p == nil {
		return
	}
	// Closing is all that is left to do with them, so an error changes nothing.
	_ = p.transport.Close()
	_ = p.socket.Close()
}

// probe has the server confirm the endpoint's path, which QUIC demands before it switches to one.
func (p *endpoint) probe(ctx context.Context, qc *quic.Conn) error {
	if p.path == nil {
		path, err := qc.AddPath(p.transport)
		if err != nil {
			return err
		}
		p.path = path
	}
	return p.path.Probe(ctx)
}

func (r *route) close() {
	r.active.close()
	r.spare.close()
}

// prepare has the server confirm a path from the spare port, once for each use of it. That cannot
// wait until it is needed: a connection whose congestion window is full of lost packets sends no probes.
func (r *route) prepare(ctx context.Context) {
	if r.prepared {
		return
	}
	r.prepared = true
	r.confirmSpare(ctx)
}

func (r *route) confirmSpare(ctx context.Context) {
	if r.spare != nil {
		err := r.spare.probe(ctx, r.quic)
		r.confirmed = err == nil
	}
}

// resetPacketSize has both ends start again from the smallest packets, if it can.
// QUIC does that on a change of path, so the connection moves to the spare port.
func (r *route) resetPacketSize(ctx context.Context) {
	if !r.confirmed {
		r.confirmSpare(ctx)
	}
	if !r.confirmed {
		return
	}

	r.confirmed = false
	if err := r.spare.path.Switch(); err != nil {
		return
	}
	r.active, r.spare = r.spare, r.active
	r.prepared = false
}

// openSpare opens an endpoint on another port, if there can be one. The goroutine that
// dials calls it, so that both sockets are in the same network namespace.
func (r *route) openSpare() {
	// Only over a real socket does QUIC raise the packet size, so no other needs a spare.
	if _, isUDP := r.active.socket.(*net.UDPConn); !isUDP {
		return
	}
	socket, err := listenFor(r.quic.RemoteAddr().(*net.UDPAddr).AddrPort().Addr())
	if err != nil {
		return
	}

	spare := newEndpoint(socket)
	spare.path, err = r.quic.AddPath(spare.transport)
	if err != nil {
		spare.close() // the server forbids a change of path
		return
	}
	r.spare = spare
}
