package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

func readAllNodes(context.Context, *lazily.Peer) (lazily.Grants, error) {
	return lazily.Grants{Read: lazily.AllNodes()}, nil
}

func (r *run) tempDir() string {
	dir := must(os.MkdirTemp("", "bench"))
	r.cleanup(func() { check(os.RemoveAll(dir)) })
	return dir
}

func (r *run) listenUnix() net.Listener {
	ln := must(net.Listen("unix", filepath.Join(r.tempDir(), "socket")))
	r.closes(ln)
	return ln
}

// growGraph sets cells all over the graph, each once the replica has applied the last.
func growGraph(r *run) (large, small trial, _ error) {
	setAndApply := func(nodes int) trial {
		g, cells := graph.New(nil), make([]*graph.Cell[int], r.scaled(nodes))
		for i := range cells {
			cells[i] = graph.NewCell(g, 0, nil)
		}
		applied := make(chan struct{}, 1)
		opts := &lazily.Options{MaxFrameBytes: 256 << 20, Authorize: readAllNodes, OnMessage: func(lazily.Message) { applied <- struct{}{} }}
		server, ln := lazily.NewServer(g, opts), r.listenUnix()
		r.closes(server)
		go func() { check(server.Serve(r.ctx, ln)) }()
		replica := must(lazily.Dial(r.ctx, "unix://"+ln.Addr().String(), opts))
		r.closes(replica)
		<-applied
		value, number := 0, lazily.TypeOf[int]()
		return func() float64 {
			return repeat(r.scaled(20_000), func() {
				value++
				cell := cells[value*7919%len(cells)]
				cell.Set(g, value)
				<-applied
				expect(must(number.Get(replica, cell.ID())) == value, "the value at the replica")
			})
		}
	}
	return setAndApply(1_000_000), setAndApply(1000), nil
}

// An audience reads frames from many sockets, and does nothing but compare them with the one that is due.
type audience struct {
	due      atomic.Pointer[[]byte]
	received sync.WaitGroup
}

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

func prefixed(frame []byte) []byte {
	return append(binary.LittleEndian.AppendUint32(nil, uint32(len(frame))), frame...)
}

const handshake = `{"protocol_id":"lazily-ipc","protocol_major_version":1,"codec":"json","max_frame_size":1048576,"peer_id":1,"session_id":"default"}`

// fanOut sends each Delta once all peers have the last, so neither side can put several in one write.
func fanOut(r *run) (ours, peer trial, _ error) {
	const valueSize = 260 // with which a frame has 1 KiB
	g := graph.New(nil)
	cell, server, ln := graph.NewCell(g, []byte{}, nil), lazily.NewServer(g, &lazily.Options{Authorize: readAllNodes}), r.listenUnix()
	r.closes(server)
	a, sockets := new(audience), make([]net.Conn, r.scaled(1000))
	for i := range sockets {
		conn := must(net.Dial("unix", ln.Addr().String()))
		r.closes(conn)
		sockets[i] = must(ln.Accept())
		go func() { _ = server.ServeConn(r.ctx, sockets[i]) }() // if it fails, so does a read
		must(conn.Write(prefixed([]byte(handshake))))
		for range []string{"handshake", "Snapshot"} {
			var size uint32
			check(binary.Read(conn, binary.LittleEndian, &size))
			must(io.CopyN(io.Discard, conn, int64(size)))
		}
		go a.listen(conn)
	}

	epoch, values := g.Snapshot().Epoch, slices.Collect(slices.Chunk(noise(100*valueSize), valueSize))
	deliver := func(send func(value, frame []byte)) trial {
		return func() float64 {
			frames := make([][]byte, len(values))
			for i, value := range values {
				base := epoch + uint64(i)
				delta := &lazily.Delta{BaseEpoch: base, Epoch: base + 1, Ops: []lazily.Op{lazily.CellSet(cell.ID(), lazily.Payload(value))}}
				frames[i] = prefixed(must(lazily.JSON.Append(nil, lazily.Message{Delta: delta})))
			}
			return each(len(values), func() {
				for i, value := range values {
					a.due.Store(&frames[i])
					a.received.Add(len(sockets))
					send(value, frames[i])
					a.received.Wait()
				}
			})
		}
	}
	return deliver(func(value, _ []byte) {
			cell.Set(g, value)
			epoch++
		}), deliver(func(_, frame []byte) {
			for share := range slices.Chunk(sockets, max(1, len(sockets)/runtime.GOMAXPROCS(0))) {
				go func() {
					for _, socket := range share {
						must(socket.Write(frame))
					}
				}()
			}
		}), nil
}
