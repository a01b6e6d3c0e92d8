package pipestream

import (
	"fmt"
	"math/rand/v2"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go/testutils/simnet"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
)

// A roamer is a socket behind a NAT that gives it a new port, and drops what comes for the old one.
type roamer struct {
	*simnet.SimConn // which only receives
	link            *link

	mu   sync.Mutex
	addr *net.UDPAddr
}

func (r *roamer) move(port int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.addr != nil {
		r.link.RemoveNode(r.addr)
	}
	r.addr = &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2), Port: port}
	r.link.AddNode(r.addr, r.SimConn)
}

func (r *roamer) WriteTo(p []byte, to net.Addr) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(p), r.link.SendPacket(simnet.Packet{From: r.addr, To: to, Data: append([]byte(nil), p...)})
}

// The link loses 5% of packets and delays each by up to 45 ms, which reorders them. It
// falls silent for some seconds, and the client's address changes three times.
func TestADocumentOutlastsABadLinkAndAMovingClient(t *testing.T) {
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := &link{rng: rand.New(rand.NewPCG(seed, 8))}
				l.lossPercent.Store(5)
				l.jitter.Store(38)
				s, socket, client := &Server{Handler: echo}, l.node(1), &roamer{SimConn: l.node(2), link: l}
				client.move(1000)
				conn, err := dialOn(t.Context(), client, socket.LocalAddr(), "test", secure(serveOn(t, s, socket)), (*Options)(nil).withDefaults())
				require.NoError(t, err)
				defer conn.Close()

				tree, err := conn.Dehydrate(t.Context(), Header{}, nil)
				require.NoError(t, err)
				var want strings.Builder
				for i := range 40 {
					switch i {
					case 10, 20, 30:
						client.move(1000 + i)
					case 25:
						l.lossPercent.Store(100)
						time.AfterFunc(3*time.Second, func() { l.lossPercent.Store(5) })
					}
					want.WriteString(noise(100 * i))
					require.NoError(t, tree.Send(t.Context(), Header{}, text(noise(100*i))))
					time.Sleep(200 * time.Millisecond) // on the simulated clock
				}
				tree.Seal()
				require.True(t, want.String() == gathered(t, tree))
				outcome, err := tree.Wait(t.Context())
				require.NoError(t, err)
				require.NotNil(t, outcome.Digest)
				requireIdle(t, s, conn)
			})
		})
	}
}

func TestASpoolWithoutADiskFailsOnlyThatEntity(t *testing.T) {
	noDisk := Options{BufferBytes: 64 << 10, SpoolDir: filepath.Join(t.TempDir(), "gone")}
	serving := noDisk
	serving.VerifyFirst = true
	for _, ends := range [][2]*Options{{&serving, nil}, {nil, &noDisk}} {
		s := &Server{Handler: echo, Options: ends[0]}
		conn := connect(t, s, ends[1])
		_, err := process(t, conn, Header{}, text(noise(200<<10)))
		assert.ErrorIs(t, err, CodeInternal)
		requireEcho(t, conn, "small")
		requireIdle(t, s, conn)
	}
}

// A mortalLink carries so many packets, and then no more.
type mortalLink struct {
	simnet.PerfectRouter
	left atomic.Int32
}

func (l *mortalLink) SendPacket(p simnet.Packet) error {
	if l.left.Add(-1) >= 0 {
		time.AfterFunc(time.Millisecond, func() { _ = l.PerfectRouter.SendPacket(p) })
	}
	return nil
}

// From the first packet of the handshake to the last of the shutdown, whichever is the last to arrive.
func TestAServerForgetsAClientThatGoesSilentAtAnyPacket(t *testing.T) {
	for packets, whole := int32(0), false; !whole; packets++ {
		synctest.Test(t, func(t *testing.T) {
			l, s := new(mortalLink), &Server{Handler: echo}
			l.left.Store(packets)
			socket := simnet.NewSimConn(&net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 1}, l)
			client := secure(serveOn(t, s, socket))
			synctest.Wait()
			before := goleak.IgnoreCurrent()

			conn, err := dialOn(t.Context(), simnet.NewSimConn(&net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: 2}, l), socket.LocalAddr(), "test", client, (*Options)(nil).withDefaults())
			if err == nil {
				_, _ = conn.Process(t.Context(), nil, Header{}, text(noise(3000)))
				_ = conn.Shutdown(t.Context())
			}
			time.Sleep(time.Minute) // on the simulated clock
			whole = l.left.Load() >= 0
			require.Zero(t, s.admitted.Load(), "after %d packets", packets)
			require.NoError(t, goleak.Find(before), "after %d packets", packets)
		})
	}
}
