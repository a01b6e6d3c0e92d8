package pipestream

import (
	"context"
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
)

func TestConnectsThroughAnMTUOf1280(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const overIPv6 = 1280 - 40 - 8
		conn := connectOver(t, slowlink.New(slowlink.Config{Delay: time.Millisecond, MaxDatagram: overIPv6}), &Server{Handler: echo}, nil)
		requireEcho(t, conn, noise(100_000))
	})
}

// A tunnel relays UDP on loopback as a NAT does, with a port for each client.
// It drops the datagrams that are above the limit of their direction.
type tunnel struct {
	addr          string
	up, down      atomic.Int64
	largest       atomic.Int64 // of those that the server sent
	hasTwoClients atomic.Bool
}

func newTunnel(t *testing.T, server string) *tunnel {
	front := loopback(t).(*net.UDPConn)
	n := &tunnel{addr: front.LocalAddr().String()}
	n.up.Store(1500)
	n.down.Store(1500)

	var relays sync.WaitGroup
	relays.Go(func() {
		backs := map[netip.AddrPort]net.Conn{}
		buf := make([]byte, 1500)
		for {
			size, client, err := front.ReadFromUDPAddrPort(buf)
			if err != nil {
				break
			}
			back := backs[client]
			if back == nil {
				back = must(net.Dial("udp", server))
				backs[client] = back
				n.hasTwoClients.Store(len(backs) > 1)
				relays.Go(func() { n.relayDown(back, front, client) })
			}
			if int64(size) <= n.up.Load() {
				_, _ = back.Write(buf[:size])
			}
		}
		for _, back := range backs {
			back.Close()
		}
	})
	t.Cleanup(func() {
		front.Close()
		relays.Wait()
	})
	return n
}

func (n *tunnel) relayDown(back net.Conn, front *net.UDPConn, client netip.AddrPort) {
	buf := make([]byte, 1500)
	for {
		size, err := back.Read(buf)
		if err != nil {
			return
		}
		if int64(size) <= n.down.Load() {
			n.largest.Store(max(n.largest.Load(), int64(size)))
			_, _ = front.WriteToUDPAddrPort(buf[:size], client)
		}
	}
}

func TestCarriesOnWhenTheMTUFalls(t *testing.T) {
	for name, limits := range map[string][2]int64{"both ways": {1252, 1252}, "up": {1252, 1500}, "down": {1500, 1252}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			addr, client := listen(t, &Server{Handler: echo})
			n := newTunnel(t, addr)
			conn := dial(t, n.addr, client, &Options{IdleTimeout: 2 * time.Second})
			payload := noise(300_000)
			eventually(t, n.hasTwoClients.Load)
			for range 3 {
				requireEcho(t, conn, payload)
			}
			if n.largest.Load() <= 1252 {
				t.Skip("QUIC does not raise its packet size on this system")
			}

			n.up.Store(limits[0])
			n.down.Store(limits[1])
			requireEcho(t, conn, payload)
		})
	}
}

// A narrowing socket drops what it writes above a size, once that is set.
type narrowing struct {
	*slowlink.PacketConn
	most atomic.Int64
}

func (n *narrowing) WriteTo(p []byte, to net.Addr) (int, error) {
	if most := n.most.Load(); most > 0 && int64(len(p)) > most {
		return len(p), nil
	}
	return n.PacketConn.WriteTo(p, to)
}

func TestAPathThatCarriesOnlyKeepAlivesFailsTheConnection(t *testing.T) {
	for _, direction := range []string{"up", "down"} {
		for _, size := range []int{1100, 1 << 20} {
			synctest.Test(t, func(t *testing.T) {
				clientEnd, serverEnd := slowlink.New(slowlink.Config{Delay: 10 * time.Millisecond}).PacketPipe()
				ends := map[string]*narrowing{"up": {PacketConn: clientEnd}, "down": {PacketConn: serverEnd}}
				patient := &Options{Timeout: time.Hour}
				client := serveOn(t, &Server{Handler: echo, Options: patient}, ends["down"])
				conn := must(dialOn(t.Context(), ends["up"], serverEnd.LocalAddr(), "test", secure(client), patient.withDefaults()))
				defer conn.Close()
				requireEcho(t, conn, "first")

				ends[direction].most.Store(1000)
				_, err := process(t, conn, Header{}, text(noise(size)))
				require.ErrorIs(t, err, CodeIdleTimeout, "%s, %d bytes", direction, size)
				require.ErrorContains(t, err, "MTU")
			})
		}
	}
}

func TestSilentWorkIsNotTakenForABrokenPath(t *testing.T) {
	for name, server := range map[string]*Options{"at once": nil, "at an interval": {StatusInterval: 25 * time.Second}, "at Layer 0": {CoreOnly: true}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				link := slowlink.New(slowlink.Config{Delay: 100 * time.Millisecond, Loss: 0.05})
				slow := HandlerFunc(func(ctx context.Context, _ *ResultWriter, _ *Entity) error {
					select {
					case <-time.After(10 * time.Minute):
					case <-ctx.Done():
					}
					return nil
				})
				conn := connectOver(t, link, &Server{Handler: slow, Options: server}, &Options{IdleTimeout: 10 * time.Second})
				_, err := conn.Process(t.Context(), io.Discard, Header{}, nil)
				require.NoError(t, err)
			})
		})
	}
}
