package main

import (
	"bufio"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync"

	"github.com/quic-go/quic-go"
)

const ackSize = 12

// writeAcks sends all that have gathered in one write, until acks is closed or write fails.
func writeAcks(acks <-chan uint32, write func([]byte) error) {
	for id := range acks {
		batch := make([]byte, ackSize*(1+len(acks)))
		binary.BigEndian.PutUint32(batch, id)
		for ack := range slices.Chunk(batch[ackSize:], ackSize) {
			binary.BigEndian.PutUint32(ack, <-acks)
		}
		if write(batch) != nil {
			return
		}
	}
}

// An entity's stream starts with its ID and its SHA-256.
const prefixSize = 4 + sha256.Size

// bareQUIC is the least that quic-go can be asked to do for an entity, with windows that never hold it up.
func bareQUIC(s site, acked func(id uint32)) (send func(id uint32, payload []byte)) {
	config := &quic.Config{
		InitialStreamReceiveWindow: 4 << 20, MaxStreamReceiveWindow: 4 << 20,
		InitialConnectionReceiveWindow: 1 << 30, MaxConnectionReceiveWindow: 1 << 30,
		MaxIncomingUniStreams: 1024, KeepAlivePeriod: 10e9,
	}
	serverTLS, clientTLS, socket := s.serverTLS.Clone(), s.clientTLS.Clone(), s.listenUDP()
	serverTLS.NextProtos, clientTLS.NextProtos = []string{"bench"}, []string{"bench"}
	s.closes(socket)
	ln := must(quic.Listen(socket, serverTLS, config))
	var local net.PacketConn
	s.atClient(func() { local = must(net.ListenPacket("udp", s.clientHost+":0")) })
	s.closes(local)
	client := must(quic.Dial(s.ctx, local, socket.LocalAddr(), clientTLS, config))
	s.cleanup(func() { check(client.CloseWithError(0, "")) })
	go serveQUIC(s, must(ln.Accept(s.ctx)))

	go func() {
		stream, err := client.AcceptUniStream(s.ctx)
		if err != nil {
			return
		}
		for in, ack := bufio.NewReader(stream), make([]byte, ackSize); ; acked(binary.BigEndian.Uint32(ack)) {
			if _, err := io.ReadFull(in, ack); err != nil {
				return
			}
		}
	}()

	var buf []byte
	write := func(id uint32, payload, buf []byte) []byte {
		const small = 16 << 10
		sum, stream := sha256.Sum256(payload), must(client.OpenUniStreamSync(s.ctx))
		stream.SetPriority(3, false) // one after the other, as ours go
		if buf = append(binary.BigEndian.AppendUint32(buf[:0], id), sum[:]...); len(payload) <= small {
			buf, payload = append(buf, payload...), nil
		}
		must(stream.Write(buf))
		must(stream.Write(payload))
		check(stream.Close())
		return buf
	}
	// A large write blocks until it is sent, so the next entity is hashed meanwhile.
	hashing := make(chan struct{}, 2)
	return func(id uint32, payload []byte) {
		if len(payload) <= 1<<10 {
			buf = write(id, payload, buf)
			return
		}
		hashing <- struct{}{}
		go func() {
			write(id, payload, nil)
			<-hashing
		}()
	}
}

func serveQUIC(s site, conn *quic.Conn) {
	acks, control := make(chan uint32, inFlight), must(conn.OpenUniStream())
	go writeAcks(acks, func(batch []byte) error {
		_, err := control.Write(batch)
		return err
	})
	defer close(acks)
	var readers sync.WaitGroup
	defer readers.Wait()
	for range 16 {
		readers.Go(func() {
			prefix, buf, hash := make([]byte, prefixSize), make([]byte, 64<<10), sha256.New()
			for {
				stream, err := conn.AcceptUniStream(s.ctx)
				if err != nil {
					return
				}
				hash.Reset()
				must(io.ReadFull(stream, prefix))
				must(io.CopyBuffer(hash, stream, buf))
				expect(slices.Equal(hash.Sum(buf[:0]), prefix[4:]), "the SHA-256 that was sent")
				acks <- binary.BigEndian.Uint32(prefix)
			}
		})
	}
}
