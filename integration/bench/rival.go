package main

import (
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
)

// A rival connects a client and a server that carry entities without PipeStream.
// It calls acked, on a goroutine of its own, once the server has verified an entity's SHA-256.
type rival func(s site, acked func(id uint32)) sendFunc

// A sendFunc sends one entity, and does not wait for its ack. Only one goroutine calls it.
type sendFunc func(id uint32, payload []byte)

// ackSize is the length of a rival's ack, which starts with the entity's ID.
const ackSize = 12

// writeAcks sends the acks that have gathered in one write, again and again, until acks is closed or write fails.
func writeAcks(acks <-chan uint32, write func([]byte) error) {
	for first := range acks {
		batch := make([]byte, ackSize*(1+len(acks)))
		binary.BigEndian.PutUint32(batch, first)
		for ack := range slices.Chunk(batch[ackSize:], ackSize) {
			id := <-acks
			binary.BigEndian.PutUint32(ack, id)
		}
		if err := write(batch); err != nil {
			return
		}
	}
}

// A windowedSender sends through a rival, with at most inFlight entities unacknowledged.
type windowedSender struct {
	send    sendFunc
	window  chan struct{}
	unacked sync.WaitGroup
	idSum   atomic.Int64 // the sum of the IDs that were sent, less those that were acknowledged
}

func newWindowedSender(s site, connect rival) *windowedSender {
	w := &windowedSender{window: make(chan struct{}, inFlight)}
	w.send = connect(s, w.acked)
	return w
}

func (w *windowedSender) acked(id uint32) {
	w.idSum.Add(-int64(id))
	<-w.window
	w.unacked.Done()
}

// sendAll sends count entities, and waits for their acks.
func (w *windowedSender) sendAll(count int, payload []byte) {
	w.unacked.Add(count)
	for id := range uint32(count) {
		w.window <- struct{}{}
		w.idSum.Add(int64(id))
		w.send(id, payload)
	}
	w.unacked.Wait()
	expect(w.idSum.Load() == 0, "an ack for each entity")
}
