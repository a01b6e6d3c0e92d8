package lazily_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/lazily"
)

// A plain peer is the test itself, which speaks JSON.
type plain struct {
	t *testing.T
	net.Conn
}

func (p plain) say(frames ...string) {
	for _, frame := range frames {
		must(p.Write(framed(frame)))
	}
}

func (p plain) hear() string {
	var length [4]byte
	must(io.ReadFull(p, length[:]))
	frame := make([]byte, binary.LittleEndian.Uint32(length[:]))
	must(io.ReadFull(p, frame))
	return string(frame)
}

func (p plain) expect(frame string) {
	p.t.Helper()
	require.Equal(p.t, frame, p.hear())
}

func visit(t *testing.T, s *lazily.Server) (_ plain, served <-chan error) {
	near, far := net.Pipe()
	done := make(chan error, 1)
	go func() { done <- s.ServeConn(t.Context(), far) }()
	return plain{t, near}, done
}

const snapshotOfA = `{"Snapshot":{"epoch":7,"nodes":[{"node":1,"type_tag":"string","state":{"Payload":[97]}}],"edges":[],"roots":[1]}}`

func TestServerOnTheWire(t *testing.T) {
	state := newState("a", "hidden")
	require.NoError(t, state.Replace(&lazily.Snapshot{Epoch: 7, Nodes: append(state.Snapshot().Nodes, lazily.Node{ID: 3}), Roots: []lazily.NodeID{1, 2}}))
	var refused []string
	s := newServer(t, state, lazily.Options{
		PeerID: 9,
		OnRefused: func(p *lazily.Peer, r lazily.Refusal) {
			refused = append(refused, fmt.Sprint(p.ID, " ", r.Node, " ", r.Err))
		},
		Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.Nodes(1), Write: lazily.AllNodes()}, nil
		},
	})
	p, served := visit(t, s)
	p.expect(`{"protocol_id":"lazily-ipc","protocol_major_version":1,"codec":"json","max_frame_size":16777216,"fragmentation_supported":false,` +
		`"ordered_reliable":true,"peer_id":9,"session_id":"default","features":["command-plane-v1","triwire-commands-v1","triwire-parts-v1:1073741824"]}`)
	p.say(greeting(lazily.JSON))
	p.expect(snapshotOfA)

	write := func(ops string) string { return `{"Delta":{"base_epoch":90,"epoch":3,"ops":[` + ops + `]}}` }
	p.say(`{"OutboxAck":{"through_epoch":7}}`, `{"CrdtSync":{}}`, `{"Snapshot":{"epoch":1,"nodes":[],"edges":[],"roots":[]}}`,
		write(`{"CellSet":{"node":1,"payload":{"Inline":[97]}}},{"NodeRemove":{"node":1}},{"CellSet":{"node":3,"payload":{"Inline":[1]}}}`))
	const ack = `{"OutboxAck":{"through_epoch":3}}`
	p.expect(ack)
	p.say(`{"ResyncRequest":{"from_epoch":7}}`)
	p.expect(snapshotOfA)
	p.say(write(`{"CellSet":{"node":2,"payload":{"Inline":[1]}}}`))
	p.expect(`{"Delta":{"base_epoch":7,"epoch":8,"ops":[]}}`)
	p.expect(ack)
	p.say(write(`{"CellSet":{"node":1,"payload":{"Inline":[1]}}},{"CellSet":{"node":1,"payload":{"Inline":[2]}}}`))
	p.expect(`{"Delta":{"base_epoch":8,"epoch":9,"ops":[{"CellSet":{"node":1,"payload":{"Inline":[2]}}}]}}`)
	p.expect(ack)

	peer := s.Peers()[0]
	require.True(t, peer.Grants().Allows(lazily.RemoteOp{Kind: lazily.Write, Node: 4}))
	require.False(t, peer.Grants().Allows(lazily.RemoteOp{Kind: lazily.TriggerEffect, Node: 1}))
	p.Close()
	require.NoError(t, <-served)
	require.Zero(t, peer.Grants())
	require.Equal(t, []string{"5 1 lazily: permission denied: a peer can send no op but CellSet", "5 3 lazily: the node is not a cell"}, refused)
}

func TestNothingIsGrantedByDefault(t *testing.T) {
	state := newState("a")
	s := lazily.NewServer(state, nil)
	defer s.Close()
	r := connect(t, inMemory(s), lazily.Options{})
	require.NoError(t, lazily.Set(bounded(t), r, 1, "b"))
	require.NoError(t, r.Resync(bounded(t)))
	require.Equal(t, &lazily.Snapshot{Epoch: 7}, r.Snapshot())
	require.EqualValues(t, 1, s.Stats().Refusals)
}

func TestPeersWithTheSameGrantsShareOneEncoding(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		state := newState("a", "b", "c")
		s := newServer(t, state, lazily.Options{Authorize: func(_ context.Context, p *lazily.Peer) (lazily.Grants, error) {
			return lazily.Grants{Read: lazily.Nodes(1, 2+lazily.NodeID(p.ID%2)), Write: lazily.Nodes(lazily.NodeID(p.ID))}, nil
		}})
		for id := range lazily.PeerID(20) {
			connect(t, inMemory(s), lazily.Options{PeerID: id + 1})
		}
		before := s.Stats().Encodings
		for i := range 10 {
			require.NoError(t, state.Apply(lazily.CellSet(1, text(fmt.Sprint(i)))))
		}
		synctest.Wait()
		require.EqualValues(t, []int64{200, 20}, []int64{s.Stats().Deltas, s.Stats().Encodings - before})
	})
}

func TestPeerThatStallsIsDroppedAndOneThatIdlesIsNot(t *testing.T) {
	for want, stall := range map[string]func(plain){
		"no handshake": func(p plain) {
			p.hear()
			for _, b := range framed(greeting(lazily.JSON)) {
				_, _ = p.Write([]byte{b})
				time.Sleep(time.Second)
			}
		},
		"read nothing": func(p plain) { p.hear(); p.say(greeting(lazily.JSON)) },
		"sent nothing": func(p plain) {
			p.hear()
			p.say(greeting(lazily.JSON))
			p.hear()
			time.Sleep(time.Hour)
			must(p.Write([]byte{9, 0, 0, 0, '{'}))
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			p, served := visit(t, newServer(t, newState("a"), lazily.Options{}))
			stall(p)
			err := <-served
			require.ErrorIs(t, err, lazily.ErrSilent)
			require.ErrorContains(t, err, want)
		})
	}
}

func TestMaxConnsAndPanicsAndClose(t *testing.T) {
	s := newServer(t, newState("a"), lazily.Options{MaxConns: 1, NoHandshake: true})
	first, served := visit(t, s)
	first.expect(snapshotOfA)
	_, refused := visit(t, s)
	require.ErrorContains(t, <-refused, "Options.MaxConns")
	require.NoError(t, errors.Join(s.Close(), s.Close()))
	require.ErrorIs(t, <-served, lazily.ErrClosed)
	_, refused = visit(t, s)
	require.ErrorIs(t, <-refused, lazily.ErrClosed)

	_, refused = visit(t, newServer(t, newState("a"), lazily.Options{
		NoHandshake: true, Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) { panic("in the hook") },
	}))
	require.ErrorIs(t, <-refused, lazily.ErrDenied)
}

func TestShutdownCutsOffAPeerThatDoesNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer(t, newState("a"), lazily.Options{NoHandshake: true})
		visit(t, s)
		synctest.Wait()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, s.Shutdown(ctx), context.DeadlineExceeded)
	})
}

// A hesitant producer lets a test act in the middle of a Snapshot.
type hesitant struct {
	*lazily.State
	meanwhile chan func()
}

func (h hesitant) Snapshot() *lazily.Snapshot {
	select {
	case f := <-h.meanwhile:
		f()
	default:
	}
	return h.State.Snapshot()
}

func TestSnapshotIsNotSentUnderGrantsThatWereRevokedMeanwhile(t *testing.T) {
	producer, read := hesitant{newState("a", "b"), make(chan func(), 1)}, lazily.AllNodes()
	s := newServer(t, producer, lazily.Options{NoHandshake: true, Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: read}, nil
	}})
	producer.meanwhile <- func() {
		read = lazily.Nodes(1)
		s.Reauthorize()
	}
	p, _ := visit(t, s)
	p.expect(snapshotOfA)
}

func TestState(t *testing.T) {
	state := new(lazily.State)
	r := connect(t, inMemory(newServer(t, state, lazily.Options{})), lazily.Options{})
	payload := []byte("a")
	require.NoError(t, state.Apply(lazily.NodeAdd(lazily.Node{ID: 2, Value: text("x")}), lazily.NodeAdd(lazily.Node{ID: 1}),
		lazily.CellSet(1, lazily.Payload(payload)), lazily.Invalidate(2)))
	payload[0] = '!'
	awaitValues(t, r, "a", "x")
	require.True(t, r.Stale(2))
	require.Equal(t, &lazily.Snapshot{
		Epoch: 1, Nodes: []lazily.Node{{ID: 1, Value: text("a")}, {ID: 2, Value: lazily.Value{Opaque: true}}}, Roots: []lazily.NodeID{1},
	}, state.Snapshot())

	require.ErrorIs(t, state.Apply(lazily.CellSet(1, lazily.Value{Blob: &lazily.BlobRef{}})), lazily.ErrInvalid)
	require.ErrorIs(t, state.Replace(nil), lazily.ErrInvalid)
	last := newState("b").Snapshot()
	last.Epoch = 1<<64 - 1
	require.NoError(t, state.Replace(last))
	awaitValues(t, r, "b")
	require.NoError(t, lazily.Set(bounded(t), r, 1, "c"))
	awaitValues(t, r, "c")
}

func TestConformanceFilter(t *testing.T) {
	vectors.Run(t, "lazily/filter.jsonl", func(t *testing.T, v struct {
		Readable    []lazily.NodeID
		Input, JSON string
	},
	) {
		m := decode(t, v.Input)
		require.Equal(t, v.JSON, encode(t, lazily.JSON, lazily.Grants{Read: lazily.Nodes(v.Readable...), Write: lazily.AllNodes()}.Filter(m)))
		require.Equal(t, decode(t, v.Input), m)
	})
}

func TestNodeSet(t *testing.T) {
	const huge = 1<<64 - 1
	require.True(t, lazily.Nodes(3, huge, 0, 3) == lazily.Nodes(0, 1).With(huge, 3).Without(1, 9))
	require.True(t, lazily.Nodes(1).Without(1) == lazily.NodeSet{})
	require.True(t, lazily.AllNodes().Without(1).With(1, 2) == lazily.AllNodes())
	for id, want := range map[lazily.NodeID]bool{0: true, 1: false, 256: true, 257: false, huge: true} {
		require.Equal(t, want, lazily.Nodes(huge, 256, 0).Has(id))
		require.Equal(t, !want, lazily.AllNodes().Without(huge, 256, 0).Has(id))
		require.False(t, lazily.NodeSet{}.Has(id))
	}
	require.False(t, lazily.Grants{Read: lazily.AllNodes()}.Allows(lazily.RemoteOp{Kind: 3}))
}
