package main

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"runtime"
	"time"

	"golang.org/x/sys/unix"
)

const (
	linkMTU = 1500
	// linkPackets is the most packets that can be on their way in one direction.
	linkPackets = 4096
)

// impair moves the site's ends into network namespaces of their own. Each has a TUN
// device, and this process carries the packets across, late or not at all. That
// treats TCP and UDP alike, and needs no netem in the kernel.
func (s *site) impair(delay time.Duration, loss float64) error {
	s.clientHost = "192.0.2.1"
	s.serverHost = "192.0.2.2"
	client, err := newNamespace(s.run, s.clientHost)
	if err != nil {
		return err
	}
	server := must(newNamespace(s.run, s.serverHost))
	s.atClient = client.do
	s.atServer = server.do

	go carry(client.tun, server.tun, delay, loss, rand.New(rand.NewPCG(1, 0)))
	go carry(server.tun, client.tun, delay, loss, rand.New(rand.NewPCG(2, 0)))
	return nil
}

// A packet is an IP packet on its way across the link.
type packet struct {
	bytes []byte
	due   time.Time
}

// carry moves packets in one direction until from is closed. It drops a share
// loss of them, and delays the others.
func carry(from, to *os.File, delay time.Duration, loss float64, random *rand.Rand) {
	wire := make(chan packet, linkPackets)
	defer close(wire)
	go func() {
		for p := range wire {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.bytes) // A write fails only once the run is over.
		}
	}()

	for {
		buf := make([]byte, linkMTU)
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		if random.Float64() >= loss {
			wire <- packet{bytes: buf[:n], due: time.Now().Add(delay)}
		}
	}
}

// A namespace is a network namespace, which belongs to one thread. A socket that
// is made on that thread stays in the namespace, whichever thread uses it later.
type namespace struct {
	calls chan func()
	tun   *os.File
}

// newNamespace makes a namespace with one device, whose address is host.
func newNamespace(r *run, host string) (*namespace, error) {
	n := &namespace{calls: make(chan func())}
	r.cleanup(func() { close(n.calls) })
	go func() {
		// The thread is never unlocked, so that it ends with this goroutine.
		runtime.LockOSThread()
		for call := range n.calls {
			call()
		}
	}()

	var err error
	n.do(func() {
		err = unix.Unshare(unix.CLONE_NEWNET)
		if err != nil {
			return
		}
		n.tun, err = openTUN(host)
	})
	if err != nil {
		return nil, fmt.Errorf("a network namespace with a TUN device needs root: %w", err)
	}
	r.closeAtEnd(n.tun)
	return n, nil
}

// do calls f on the namespace's thread, and waits for it to return.
func (n *namespace) do(f func()) {
	done := make(chan struct{})
	n.calls <- func() {
		defer close(done)
		f()
	}
	<-done
}

// openTUN makes a TUN device with the address host in the calling thread's namespace, and brings it up.
func openTUN(host string) (*os.File, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	device := must(unix.NewIfreq("link0"))
	device.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	check(unix.IoctlIfreq(fd, unix.TUNSETIFF, device))

	// The ioctls that configure a device need a socket, and any will do.
	socket := must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0))
	defer unix.Close(socket)

	check(device.SetInet4Addr(net.ParseIP(host).To4()))
	check(unix.IoctlIfreq(socket, unix.SIOCSIFADDR, device))

	check(device.SetInet4Addr(net.CIDRMask(24, 32)))
	check(unix.IoctlIfreq(socket, unix.SIOCSIFNETMASK, device))

	device.SetUint16(unix.IFF_UP)
	check(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, device))
	return os.NewFile(uintptr(fd), "tun"), nil
}
