package main

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

const handshake = `{"protocol_id":"lazily-ipc","protocol_major_version":1,"codec":"json","max_frame_size":1048576,"peer_id":1,"session_id":"default"}`

// fanOut compares a Server that sends a Delta to many peers with bare writes of
// the same frame to the same sockets. Each Delta is sent once all peers have the
// one before, so neither side can put several in one write.
func fanOut(r *run) (ours, peer trial, err error) {
	const (
		deltas    = 100
		valueSize = 260 // A value of this size makes a frame of 1 KiB.
	)
	g := graph.New(nil)
	cell := graph.NewCell(g, []byte{}, nil)
	server := lazily.NewServer(g, &lazily.Options{Authorize: readAllNodes})
	ln := r.listenUnix()
	r.closeAtEnd(server)

	a := new(audience)
	for range r.scaled(1000) {
		a.join(r, server, ln)
	}

	epoch := g.Snapshot().Epoch
	values := randomChunks(deltas, valueSize)
	ours = func() float64 {
		frames := deltaFrames(cell.ID(), epoch, values)
		epoch += deltas
		return a.secondsPerFrame(frames, func(i int) { cell.Set(g, values[i]) })
	}
	peer = func() float64 {
		frames := deltaFrames(cell.ID(), epoch, values)
		return a.secondsPerFrame(frames, func(i int) { writeToAll(a.sockets, frames[i]) })
	}
	return ours, peer, nil
}

// deltaFrames returns the frames that a Server sends when a cell is set to each value in turn, from epoch on.
func deltaFrames(cell lazily.NodeID, epoch uint64, values [][]byte) [][]byte {
	frames := make([][]byte, len(values))
	for i, value := range values {
		base := epoch + uint64(i)
		delta := &lazily.Delta{
			BaseEpoch: base,
			Epoch:     base + 1,
			Ops:       []lazily.Op{lazily.CellSet(cell, lazily.Payload(value))},
		}
		text := must(lazily.JSON.Append(nil, lazily.Message{Delta: delta}))
		frames[i] = withLengthPrefix(text)
	}
	return frames
}

// writeToAll starts to write a frame to every socket, with a share of the sockets for each CPU.
func writeToAll(sockets []net.Conn, frame []byte) {
	shareSize := max(1, len(sockets)/runtime.GOMAXPROCS(0))
	for share := range slices.Chunk(sockets, shareSize) {
		go func() {
			for _, socket := range share {
				must(socket.Write(frame))
			}
		}()
	}
}

// An audience is many peers, which do nothing but compare what they read with the frame that is due.
type audience struct {
	sockets  []net.Conn // the server's end of each peer's connection
	due      atomic.Pointer[[]byte]
	received sync.WaitGroup
}

// join connects one more peer to the server, and takes it past the handshake and the Snapshot.
func (a *audience) join(r *run, server *lazily.Server, ln net.Listener) {
	conn := must(net.Dial("unix", ln.Addr().String()))
	r.closeAtEnd(conn)
	socket := must(ln.Accept())
	a.sockets = append(a.sockets, socket)
	go func() {
		// If serving fails, so does one of the peer's reads.
		_ = server.ServeConn(r.ctx, socket)
	}()

	must(conn.Write(withLengthPrefix([]byte(handshake))))
	skipFrame(conn) // the server's handshake
	skipFrame(conn) // the Snapshot
	go a.listen(conn)
}

// listen reads one peer's frames until its connection is closed.
func (a *audience) listen(conn net.Conn) {
	buf := make([]byte, 4<<10)
	for {
		n, err := conn.Read(buf)
		if err != nil {
			return
		}
		due := *a.due.Load()
		must(io.ReadFull(conn, buf[n:len(due)]))
		expect(bytes.Equal(buf[:len(due)], due), "the Delta at each peer")
		a.received.Done()
	}
}

// secondsPerFrame calls send with the index of each frame in turn, and returns
// the mean time until every peer has that frame.
func (a *audience) secondsPerFrame(frames [][]byte, send func(i int)) float64 {
	return secondsPerItem(len(frames), func() {
		for i := range frames {
			a.due.Store(&frames[i])
			a.received.Add(len(a.sockets))
			send(i)
			a.received.Wait()
		}
	})
}

func withLengthPrefix(body []byte) []byte {
	prefix := binary.LittleEndian.AppendUint32(nil, uint32(len(body)))
	return append(prefix, body...)
}

// skipFrame reads one length-prefixed frame, and drops it.
func skipFrame(conn net.Conn) {
	var size uint32
	check(binary.Read(conn, binary.LittleEndian, &size))
	must(io.CopyN(io.Discard, conn, int64(size)))
}
