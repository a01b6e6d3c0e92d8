package lazily

import (
	"context"
	"sync"
	"time"
	"weak"
)

// An audience is the peers that may read the same nodes, and so get the same bytes.
// The Server's mutex guards it.
type audience struct {
	read  NodeSet
	peers map[*Peer]struct{}
	// snapshot is the current one, for as long as somebody is sending it.
	snapshot weak.Pointer[parcel]
}

// A parcel is one message for one audience. The first peer to send it does the
// filtering and encoding, so the Producer does neither.
type parcel struct {
	message func() Message
	frame   func() ([]byte, error)
}

func (s *Server) newParcel(m Message, read NodeSet) *parcel {
	message := sync.OnceValue(func() Message {
		m := Grants{Read: read}.Filter(m)
		if s.opts.Codec == Binary && m.anyNode(func(n *Node) bool { return n.Key != "" }) {
			m, _ = m.withOwnNodes()
			for n := range m.nodes() {
				n.Key = "" // the codec has no place for it
			}
		}
		return m
	})
	return &parcel{message, sync.OnceValues(func() ([]byte, error) { return s.encode(message()) })}
}

func (s *Server) encode(m Message) ([]byte, error) {
	s.encodings.Add(1)
	return encodeFrame(s.opts.Codec, m)
}

// A backlog is what a peer has yet to be sent. The Server's mutex guards it.
type backlog struct {
	deltas []*parcel
	bytes  int
	// snapshot says that one is due in their place, and asked that the peer asked for it.
	snapshot, asked bool
}

// opOverhead is about what an op takes in memory, beside its bytes.
const opOverhead = 128

// publish is called by the Producer, and so only queues.
func (s *Server) publish(d *Delta) {
	m, cost := Message{Delta: d}, opOverhead
	if d != nil {
		cost += opOverhead * len(d.Ops)
	}
	for n := range m.nodes() {
		cost += len(n.Value.Payload) + len(n.TypeTag) + len(n.Key)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.published++
	idle := make([]*Peer, 0, len(s.peers))
	for _, a := range s.audiences {
		a.snapshot = weak.Pointer[parcel]{}
		delta := s.newParcel(m, a.read)
		for p := range a.peers {
			switch b := &p.backlog; {
			case b.snapshot:
			case d == nil:
				p.startOver()
			case len(b.deltas) > 0 && b.bytes+cost > s.opts.BacklogBytes:
				s.overflows.Add(1)
				p.startOver()
			default:
				if b.deltas, b.bytes = append(b.deltas, delta), b.bytes+cost; len(b.deltas) == 1 {
					idle = append(idle, p)
				}
			}
		}
	}
	s.wake(idle)
}

// join moves p to the audience of read, unless it is there.
func (s *Server) join(p *Peer, read NodeSet) {
	if p.audience != nil && p.audience.read == read {
		return
	}
	s.leave(p)
	if s.audiences[read] == nil {
		s.audiences[read] = &audience{read: read, peers: map[*Peer]struct{}{}}
	}
	p.audience = s.audiences[read]
	p.audience.peers[p] = struct{}{}
	p.startOver()
}

func (s *Server) leave(p *Peer) {
	if a := p.audience; a != nil {
		if delete(a.peers, p); len(a.peers) == 0 {
			delete(s.audiences, a.read)
		}
	}
	p.audience, p.backlog = nil, backlog{}
}

// snapshotFor returns the current Snapshot, and how long the Producer took over it.
func (s *Server) snapshotFor(ctx context.Context, a *audience) (snapshot *parcel, took time.Duration, err error) {
	select {
	case s.snapshotTurn <- struct{}{}:
		defer func() { <-s.snapshotTurn }()
	case <-ctx.Done():
		return nil, 0, context.Cause(ctx)
	}
	s.mu.Lock()
	snapshot, published := a.snapshot.Value(), s.published
	s.mu.Unlock()
	if snapshot != nil {
		return snapshot, 0, nil
	}

	start := time.Now()
	if err = s.opts.guard("Producer.Snapshot", func() error {
		snapshot = s.newParcel(Message{Snapshot: new(*s.producer.Snapshot())}, a.read)
		return nil
	}); err != nil {
		return nil, 0, err
	}
	took = time.Since(start)
	snapshot.message() // now, so that only one whole graph is held at a time
	s.mu.Lock()
	defer s.mu.Unlock()
	if published == s.published {
		a.snapshot = weak.Make(snapshot)
	}
	return snapshot, took, nil
}
