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

// impair moves the site's ends into network namespaces of their own. Each has a TUN
// device, and this process carries the packets across, late or not at all. That
// treats TCP and UDP alike, and needs no netem in the kernel.
func (s *site) impair(delay time.Duration, loss float64) error {
	const clientHost, serverHost = "192.0.2.1", "192.0.2.2"
	client, err := newNamespace(s.run, clientHost)
	if err != nil {
		return err
	}
	server := must(newNamespace(s.run, serverHost))
	go carry(client.tun, server.tun, delay, loss, rand.New(rand.NewPCG(1, 0)))
	go carry(server.tun, client.tun, delay, loss, rand.New(rand.NewPCG(2, 0)))
	s.host, s.clientHost, s.atClient, s.atServer = serverHost, clientHost, client.do, server.do
	return nil
}

func carry(from, to *os.File, delay time.Duration, loss float64, random *rand.Rand) {
	type packet struct {
		bytes []byte
		due   time.Time
	}
	wire := make(chan packet, 4096)
	defer close(wire)
	go func() {
		for p := range wire {
			time.Sleep(time.Until(p.due))
			_, _ = to.Write(p.bytes) // it fails only once the run is over
		}
	}()
	for {
		buf := make([]byte, 1500)
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		if random.Float64() >= loss {
			wire <- packet{buf[:n], time.Now().Add(delay)}
		}
	}
}

// A namespace belongs to one thread. The sockets made there stay in it.
type namespace struct {
	calls chan func()
	tun   *os.File
}

func newNamespace(r *run, host string) (n namespace, err error) {
	n.calls = make(chan func())
	r.cleanup(func() { close(n.calls) })
	go func() {
		runtime.LockOSThread() // for good, so that the thread ends with the goroutine
		for call := range n.calls {
			call()
		}
	}()
	n.do(func() {
		if err = unix.Unshare(unix.CLONE_NEWNET); err == nil {
			n.tun, err = openTUN(host)
		}
	})
	if err != nil {
		return n, fmt.Errorf("a network namespace with a TUN device needs root: %w", err)
	}
	r.closes(n.tun)
	return n, nil
}

func (n namespace) do(f func()) {
	done := make(chan struct{})
	n.calls <- func() {
		defer close(done)
		f()
	}
	<-done
}

func openTUN(host string) (*os.File, error) {
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	socket, device := must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)), must(unix.NewIfreq("link0"))
	defer unix.Close(socket)
	device.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
	check(unix.IoctlIfreq(fd, unix.TUNSETIFF, device))
	check(device.SetInet4Addr(net.ParseIP(host).To4()))
	check(unix.IoctlIfreq(socket, unix.SIOCSIFADDR, device))
	check(device.SetInet4Addr(net.CIDRMask(24, 32)))
	check(unix.IoctlIfreq(socket, unix.SIOCSIFNETMASK, device))
	device.SetUint16(unix.IFF_UP)
	check(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, device))
	return os.NewFile(uintptr(fd), "tun"), nil
}
