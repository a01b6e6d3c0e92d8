// Package slowlink gives tests a network link that has a rate, a delay and bounded
// buffers, and that can be stalled.
//
// [Link.Pipe], [Link.Listen] and [Link.PacketPipe] simulate TCP and UDP in memory. They
// run on timers and start no goroutine, so they work under testing/synctest if the Link is
// made inside the bubble. [Link.Relay] and [Link.Pace] slow real sockets down instead.
package slowlink

import (
	"math/rand/v2"
	"net"
	"sync"
	"time"
)

// Mbit is a [Config.Rate] of one megabit a second.
const Mbit = 125_000

const (
	defaultSendBuffer    = 1 << 20
	defaultReceiveBuffer = 64 << 10
	defaultQueue         = 64 << 10
	firstPort            = 10_000
)

// A Config describes a link. Each direction has these values to itself.
type Config struct {
	// Rate is in bytes a second, shared by all connections. Zero means no limit.
	Rate int
	// Delay is the time that a byte takes one way, once it has been sent.
	Delay time.Duration

	// SendBuffer is how much a Conn accepts that its peer has not acknowledged. The default is 1 MiB.
	SendBuffer int
	// ReceiveBuffer is how much a Conn acknowledges that has not been read. The default is 64 KiB.
	ReceiveBuffer int

	// Queue is how many bytes of datagrams may wait to be sent. More are dropped. The default is 64 KiB.
	Queue int
	// Loss is the share of datagrams that are lost at random, from 0 to 1.
	Loss float64
	// Seed chooses the datagrams that are lost.
	Seed uint64
	// MaxDatagram, if set, is the largest datagram that arrives.
	MaxDatagram int
}

// A Link joins a client's side to a server's side. It is safe for concurrent use.
type Link struct {
	config Config

	// mu guards the fields below, and the state of every wire and connection of the Link.
	mu       sync.Mutex
	up, down *wire // towards the server, and towards the client
	stalled  bool
	random   *rand.Rand
	nextPort int
	sockets  map[int]*PacketConn // by port
}

// New returns a Link, which needs no closing.
func New(config Config) *Link {
	if config.SendBuffer <= 0 {
		config.SendBuffer = defaultSendBuffer
	}
	if config.ReceiveBuffer <= 0 {
		config.ReceiveBuffer = defaultReceiveBuffer
	}
	if config.Queue <= 0 {
		config.Queue = defaultQueue
	}

	l := &Link{
		config:   config,
		random:   rand.New(rand.NewPCG(config.Seed, 0)),
		nextPort: firstPort,
		sockets:  map[int]*PacketConn{},
	}
	l.up = &wire{link: l}
	l.down = &wire{link: l}
	return l
}

// Stall stops the link in both directions. What is already on its way still arrives.
func (l *Link) Stall() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stalled = true
}

// Resume ends a stall.
func (l *Link) Resume() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stalled = false
	l.up.startLocked(time.Now())
	l.down.startLocked(time.Now())
}

func (l *Link) newPortLocked() int {
	l.nextPort++
	return l.nextPort
}

func loopback() net.IP { return net.IPv4(127, 0, 0, 1) }
