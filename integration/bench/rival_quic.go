package main

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	// An entity's stream starts with a prefix: its ID and its SHA-256.
	idSize     = 4
	prefixSize = idSize + sha256.Size

	// maxInlinePayload is the largest payload that the sender writes on its own goroutine.
	maxInlinePayload = 1 << 10
	// maxCopiedPayload is the largest payload that is copied, to share one write with its prefix.
	maxCopiedPayload = 16 << 10

	// quicWriters is how many large entities are sent at once. A large write blocks
	// until it is sent, so the next entity is hashed meanwhile.
	quicWriters = 2
	// quicReaders is how many goroutines of the server read entities.
	quicReaders = 16
)

// bareQUIC is a rival that asks the least of quic-go that an entity can: one
// stream, with windows that never hold it up.
func bareQUIC(s site, acked func(id uint32)) sendFunc {
	client, server := connectQUIC(s)
	go serveQUIC(s.ctx, server)
	go readQUICAcks(s.ctx, client, acked)

	var buf []byte
	writers := make(chan struct{}, quicWriters)
	return func(id uint32, payload []byte) {
		if len(payload) <= maxInlinePayload {
			buf = writeEntity(s.ctx, client, id, payload, buf)
			return
		}
		writers <- struct{}{}
		go func() {
			writeEntity(s.ctx, client, id, payload, nil)
			<-writers
		}()
	}
}

// connectQUIC returns both ends of a new connection.
func connectQUIC(s site) (client, server *quic.Conn) {
	config := &quic.Config{
		InitialStreamReceiveWindow:     4 << 20,
		MaxStreamReceiveWindow:         4 << 20,
		InitialConnectionReceiveWindow: 1 << 30,
		MaxConnectionReceiveWindow:     1 << 30,
		MaxIncomingUniStreams:          1024,
		KeepAlivePeriod:                10 * time.Second,
	}

	serverTLS := s.serverTLS.Clone()
	serverTLS.NextProtos = []string{"bench"}
	serverSocket := s.listenUDP()
	s.closeAtEnd(serverSocket)
	ln := must(quic.Listen(serverSocket, serverTLS, config))

	clientTLS := s.clientTLS.Clone()
	clientTLS.NextProtos = []string{"bench"}
	var clientSocket net.PacketConn
	s.atClient(func() { clientSocket = must(net.ListenPacket("udp", s.clientHost+":0")) })
	s.closeAtEnd(clientSocket)
	client = must(quic.Dial(s.ctx, clientSocket, serverSocket.LocalAddr(), clientTLS, config))
	s.cleanup(func() { check(client.CloseWithError(0, "")) })

	server = must(ln.Accept(s.ctx))
	return client, server
}

// writeEntity sends an entity on a stream of its own. It uses buf as scratch space, and returns buf for reuse.
func writeEntity(ctx context.Context, conn *quic.Conn, id uint32, payload, buf []byte) []byte {
	sum := sha256.Sum256(payload)
	stream := must(conn.OpenUniStreamSync(ctx))
	// Streams that are not incremental go one after the other, as those of PipeStream do.
	const urgency, incremental = 3, false
	stream.SetPriority(urgency, incremental)

	buf = binary.BigEndian.AppendUint32(buf[:0], id)
	buf = append(buf, sum[:]...)
	if len(payload) <= maxCopiedPayload {
		buf = append(buf, payload...)
		payload = nil
	}
	must(stream.Write(buf))
	must(stream.Write(payload))
	check(stream.Close())
	return buf
}

// readQUICAcks calls acked for each ack on the server's one stream, until the connection ends.
func readQUICAcks(ctx context.Context, conn *quic.Conn, acked func(id uint32)) {
	stream, err := conn.AcceptUniStream(ctx)
	if err != nil {
		return
	}
	in := bufio.NewReader(stream)
	ack := make([]byte, ackSize)
	for {
		if _, err := io.ReadFull(in, ack); err != nil {
			return
		}
		acked(binary.BigEndian.Uint32(ack))
	}
}

// serveQUIC verifies and acknowledges entities until the connection ends.
func serveQUIC(ctx context.Context, conn *quic.Conn) {
	control := must(conn.OpenUniStream())
	acks := make(chan uint32, inFlight)
	defer close(acks)
	go writeAcks(acks, func(batch []byte) error {
		_, err := control.Write(batch)
		return err
	})

	var readers sync.WaitGroup
	for range quicReaders {
		readers.Go(func() { readEntities(ctx, conn, acks) })
	}
	readers.Wait()
}

// readEntities takes one stream after another, and queues the ID of each entity once it is verified.
func readEntities(ctx context.Context, conn *quic.Conn, acks chan<- uint32) {
	prefix := make([]byte, prefixSize)
	buf := make([]byte, 64<<10)
	hash := sha256.New()
	for {
		stream, err := conn.AcceptUniStream(ctx)
		if err != nil {
			return
		}
		hash.Reset()
		must(io.ReadFull(stream, prefix))
		must(io.CopyBuffer(hash, stream, buf))
		sum := hash.Sum(buf[:0])
		expect(slices.Equal(sum, prefix[idSize:]), "the SHA-256 that was sent")
		acks <- binary.BigEndian.Uint32(prefix)
	}
}
