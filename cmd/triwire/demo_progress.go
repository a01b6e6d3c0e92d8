package main

import (
	"cmp"
	"context"
	"encoding/binary"
	"net"
	"sync/atomic"
	"time"

	"github.com/triwire/triwire/lazily"
)

// The nodes of the progress graph, each a little-endian i64. All are cells but
// permille, which is computed from bytesDone and bytesTotal.
const (
	filesDone lazily.NodeID = iota
	partsDone
	bytesDone
	bytesOut
	bytesTotal
	permille
	nodeCount
)

const publishInterval = 100 * time.Millisecond

// A progressView is the graph's values at one epoch.
type progressView struct {
	epoch  uint64
	values [nodeCount]int64
}

// A progress is the producer's end of the graph. The display has only a socket to it.
type progress struct {
	cells     [permille]atomic.Int64
	stopping  chan struct{}
	published chan error
	display   *display
}

func startProgress(total int64) (*progress, error) {
	near, far, err := socketPair()
	if err != nil {
		return nil, err
	}
	p := &progress{stopping: make(chan struct{}), published: make(chan error, 1), display: startDisplay(far)}
	p.add(bytesTotal, total)
	first := p.view()
	go func() { p.published <- cmp.Or(p.publish(lazily.NewWriter(near, nil), first), near.Close()) }()
	return p, nil
}

func (p *progress) add(cell lazily.NodeID, n int64) { p.cells[cell].Add(n) }

// stop publishes the last changes, and returns the graph as the display has it then.
func (p *progress) stop() (progressView, error) {
	close(p.stopping)
	err := <-p.published
	<-p.display.done
	return p.display.shown, cmp.Or(err, p.display.err)
}

func (p *progress) view() (v progressView) {
	for id := range p.cells {
		v.values[id] = p.cells[id].Load()
	}
	v.values[permille] = 1000 * v.values[bytesDone] / max(v.values[bytesTotal], 1)
	return v
}

// publish sends a Snapshot, and then one Delta for all that changed in each interval.
func (p *progress) publish(sink lazily.Sink, sent progressView) error {
	ctx := context.Background() // the last Delta is wanted after an interrupt too
	err := sink.Send(ctx, lazily.Message{Snapshot: sent.snapshot()})
	for last := false; err == nil && !last; {
		select {
		case <-time.After(publishInterval):
		case <-p.stopping:
			last = true
		}
		if now := p.view(); now.values != sent.values {
			now.epoch = sent.epoch + 1
			err = sink.Send(ctx, lazily.Message{Delta: now.deltaFrom(sent)})
			sent = now
		}
	}
	return err
}

func (v progressView) value(id lazily.NodeID) lazily.Value {
	return lazily.Payload(binary.LittleEndian.AppendUint64(nil, uint64(v.values[id])))
}

func (v progressView) snapshot() *lazily.Snapshot {
	s := &lazily.Snapshot{Epoch: v.epoch, Edges: []lazily.Edge{
		{Dependent: permille, Dependency: bytesDone},
		{Dependent: permille, Dependency: bytesTotal},
	}}
	for id := range nodeCount {
		if s.Nodes = append(s.Nodes, lazily.Node{ID: id, TypeTag: "i64", Value: v.value(id)}); id != permille {
			s.Roots = append(s.Roots, id)
		}
	}
	return s
}

func (v progressView) deltaFrom(old progressView) *lazily.Delta {
	d := &lazily.Delta{BaseEpoch: old.epoch, Epoch: v.epoch}
	for id := range nodeCount {
		switch {
		case v.values[id] == old.values[id]:
		case id == permille:
			d.Ops = append(d.Ops, lazily.SlotValue(id, v.value(id)))
		default:
			d.Ops = append(d.Ops, lazily.CellSet(id, v.value(id)))
		}
	}
	return d
}

// socketPair returns the two ends of a TCP connection on loopback.
func socketPair() (near, far net.Conn, err error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	defer listener.Close()
	if far, err = net.Dial("tcp", listener.Addr().String()); err != nil {
		return nil, nil, err
	}
	for {
		if near, err = listener.Accept(); err != nil {
			return nil, nil, cmp.Or(err, far.Close())
		}
		if near.RemoteAddr().String() == far.LocalAddr().String() {
			return near, far, nil
		}
		_ = near.Close() // some other process was quicker
	}
}
