package udp

import (
	"bytes"
	"math/rand/v2"
	"net"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"
)

func TestBurstsComeOutAsTheDatagramsThatWentIn(t *testing.T) {
	listen := func() *net.UDPConn {
		socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
		require.NoError(t, err)
		t.Cleanup(func() { socket.Close() })
		return socket
	}
	sender, plain := listen(), listen()
	receiver, ok := Offload(plain, 2).(*conn)
	if !ok {
		t.Skip("the kernel has no UDP receive offload")
	}
	require.NoError(t, receiver.SetReadDeadline(time.Now().Add(time.Minute)))
	raw, err := sender.SyscallConn()
	require.NoError(t, err)

	random, source := rand.New(rand.NewPCG(9, 10)), rand.NewChaCha8([32]byte{})
	for range 100 {
		var want, got [][]byte
		for range 1 + random.IntN(3) {
			size := 1 + random.IntN(1400)
			burst := make([]byte, 1+random.IntN(20*size))
			_, _ = source.Read(burst)
			require.NoError(t, raw.Control(func(fd uintptr) {
				require.NoError(t, syscall.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, size))
			}))
			_, err := sender.WriteTo(burst, plain.LocalAddr())
			require.NoError(t, err)
			want = slices.AppendSeq(want, slices.Chunk(burst, size))
		}
		for len(got) < len(want) {
			datagrams := make([]ipv4.Message, 1+random.IntN(8))
			for i := range datagrams {
				datagrams[i] = ipv4.Message{Buffers: [][]byte{make([]byte, 1452)}, OOB: make([]byte, maxControl)}
			}
			n, err := receiver.ReadBatch(datagrams, 0)
			require.NoError(t, err)
			for _, d := range datagrams[:n] {
				require.Equal(t, sender.LocalAddr().String(), d.Addr.String())
				got = append(got, bytes.Clone(d.Buffers[0][:d.N]))
			}
		}
		require.Equal(t, want, got)
	}
}

func TestAnotherKindOfSocketIsLeftAlone(t *testing.T) {
	wrapped := struct{ net.PacketConn }{}
	require.Equal(t, wrapped, Offload(wrapped, 1))
}
