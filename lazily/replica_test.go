package lazily_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/lazily"
)

// host returns a replica of the test itself, and the connections that it makes. The first has had snapshotOfA.
func host(t *testing.T, opts lazily.Options) (_ *lazily.Replica, first plain, later <-chan plain) {
	conns, greeted := make(chan plain, 10), make(chan plain)
	go func() {
		p := <-conns
		p.say(snapshotOfA)
		greeted <- p
	}()
	opts.NoHandshake = true
	r := connect(t, func(context.Context) (io.ReadWriteCloser, error) {
		near, far := net.Pipe()
		conns <- plain{t, far}
		return near, nil
	}, opts)
	return r, <-greeted, conns
}

func setTo(base int, value byte) string {
	return fmt.Sprintf(`{"Delta":{"base_epoch":%d,"epoch":%d,"ops":[{"CellSet":{"node":1,"payload":{"Inline":[%d]}}}]}}`, base, base+1, value)
}

func TestReplicaAsksOnceAndThenReconnects(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, p, conns := host(t, lazily.Options{})
		for write := range 2 {
			go lazily.Set(t.Context(), r, 1, "w") //nolint:errcheck // it is heard
			p.expect(setTo(write, 'w'))
		}
		time.Sleep(time.Hour)
		p.say(`{"CrdtSync":{}}`, `{"Delta":{"base_epoch":7,"epoch":8,"ops":[{"QueuePop":{"node":1}}]}}`)
		p.expect(`{"ResyncRequest":{"from_epoch":7}}`)
		start := time.Now()
		for err := error(nil); err == nil; time.Sleep(time.Second) { // Deltas keep coming, and no Snapshot
			_, err = p.Write(framed(setTo(7, 'x')))
		}
		require.InDelta(t, 32, time.Since(start).Seconds(), 1)
		require.Equal(t, lazily.ReplicaStats{Connects: 1, Gaps: 1, Snapshots: 1}, r.Stats())

		p = <-conns
		p.say(setTo(7, 'x')) // of another history
		p.expect(`{"ResyncRequest":{"from_epoch":7}}`)
		require.Equal(t, []string{"a"}, values(r))
		p.say(snapshotOfA, setTo(7, 'y'))
		awaitValues(t, r, "y")
		go lazily.Set(t.Context(), r, 1, "w") //nolint:errcheck // it is heard
		p.expect(setTo(2, 'w'))
		p.say("nonsense")
		require.ErrorIs(t, end(t, r), lazily.ErrInvalid)
		require.ErrorIs(t, lazily.Set(t.Context(), r, 1, "w"), lazily.ErrInvalid)
	})
}

func TestWritesThatWaitForAConnectionKeepTheirOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, p, conns := host(t, lazily.Options{})
		p.Close()
		synctest.Wait()

		// Every tenth caller gives up while it waits, the first among them.
		const callers = 200
		impatient, giveUp := context.WithCancel(t.Context())
		results := make(chan error, callers)
		var want []byte
		for i := range byte(callers) {
			ctx := impatient
			if i%10 != 0 {
				ctx = t.Context()
				want = append(want, i)
			}
			go func() { results <- r.Write(ctx, lazily.Node{ID: 1, Value: lazily.Payload([]byte{i})}) }()
			synctest.Wait()
		}
		giveUp()
		for range callers - len(want) {
			require.ErrorIs(t, <-results, context.Canceled)
		}

		p = <-conns
		p.say(snapshotOfA)
		for write, value := range want {
			p.expect(setTo(write, value))
			require.NoError(t, <-results)
		}
	})
}

func TestReconnectOnGapSendsNothing(t *testing.T) {
	_, p, conns := host(t, lazily.Options{ReconnectOnGap: true})
	p.say(setTo(9, 'x'))
	require.Empty(t, must(io.ReadAll(p)))
	(<-conns).Close()
}

func TestLenientReplicaAcknowledges(t *testing.T) {
	near, far := net.Pipe()
	r, p := must(lazily.Attach(t.Context(), near, &lazily.Options{Lenient: true, NoHandshake: true})), plain{t, far}
	p.say(`{"Delta":{"base_epoch":0,"epoch":3,"ops":[]}}`)
	p.expect(`{"OutboxAck":{"through_epoch":3}}`)
	p.Close()
	require.Equal(t, io.EOF, end(t, r))
}

func TestRetryForAndHeartbeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts, down := lazily.Options{Heartbeat: true, RetryFor: time.Minute}, errors.New("down")
		c := &cable{to: inMemory(newServer(t, newState("a"), opts))}
		r := connect(t, c.dial, opts)
		time.Sleep(time.Hour)
		require.Equal(t, lazily.ReplicaStats{Live: true, Connects: 1, Snapshots: 1}, r.Stats())
		c.move(func(context.Context) (io.ReadWriteCloser, error) { return nil, down })
		time.Sleep(2 * time.Minute)
		require.ErrorIs(t, end(t, r), down)
		require.ErrorContains(t, end(t, r), "Options.RetryFor")
		require.Equal(t, []string{"a"}, values(r))
	})
}

func TestSlowObserverGetsTheSum(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		state := newState("a", "b", "c", "d")
		r := connect(t, inMemory(newServer(t, state, lazily.Options{})), lazily.Options{})
		next, stop := iter.Pull2(r.Changes(t.Context()))
		defer stop()
		first, _, _ := next()
		require.Equal(t, lazily.Change{Epoch: 7, Live: true, Added: state.Snapshot().Nodes}, first)
		for _, op := range []lazily.Op{
			lazily.CellSet(1, text("x")), lazily.CellSet(1, text("a")), lazily.CellSet(2, text("x")), lazily.NodeRemove(2), lazily.Invalidate(3),
			lazily.CellSet(4, text("x")), lazily.NodeAdd(lazily.Node{ID: 5}), lazily.EdgeAdd(5, 1), lazily.NodeRemove(5), lazily.EdgeAdd(3, 1),
		} {
			require.NoError(t, state.Apply(op))
		}
		synctest.Wait()
		second, _, _ := next()
		require.Equal(t, lazily.Change{
			Epoch: 17, Live: true, Changed: []lazily.Node{{ID: 4, TypeTag: "string", Value: text("x")}}, Removed: first.Added[1:2],
			Stale: []lazily.NodeID{3}, AddedEdges: []lazily.Edge{{Dependent: 3, Dependency: 1}},
		}, second)
	})
}

func testType[T any](t *testing.T, v T, tag, payload string) {
	t.Helper()
	wire := lazily.TypeOf[T]()
	n := must(wire.Node(1, v))
	require.Equal(t, tag+" "+payload, fmt.Sprintf("%s %x", n.TypeTag, n.Value.Payload))
	require.Equal(t, v, must(wire.Value(n)))
}

func TestReadyTypes(t *testing.T) {
	testType(t, -2, "i64", "feffffffffffffff")
	testType(t, int8(-128), "i8", "80")
	testType(t, int32(0x04030201), "i32", "01020304")
	testType(t, uint16(0xfffe), "u16", "feff")
	testType(t, uint64(math.MaxUint64), "u64", "ffffffffffffffff")
	testType(t, time.Duration(1), "i64", "0100000000000000")
	testType(t, 1.0, "f64", "000000000000f03f")
	testType(t, float32(-2), "f32", "000000c0")
	testType(t, true, "bool", "01")
	testType(t, "é", "string", "c3a9")
	testType(t, []byte{0xff}, "bytes", "ff")
	testType(t, json.RawMessage("[1]"), "json", "5b315d")
	_, err := lazily.TypeOf[[]int]().Node(1, nil)
	require.ErrorIs(t, err, lazily.ErrOpaque)
	_, err = lazily.TypeOf[bool]().Decode([]byte{2})
	require.Error(t, err)
}

func TestTypedReads(t *testing.T) {
	type point struct{ X int }
	state := newState("a")
	require.NoError(t, state.Apply(lazily.Invalidate(1), lazily.NodeAdd(lazily.Node{ID: 3, Value: lazily.Value{Opaque: true}}),
		lazily.NodeAdd(lazily.Node{ID: 2, TypeTag: "json"}), lazily.CellSet(2, text("{}"))))
	r := connect(t, inMemory(newServer(t, state, lazily.Options{})), lazily.Options{})
	require.NoError(t, state.Apply(lazily.SlotValue(1, text("old")), lazily.Invalidate(1)))
	require.NoError(t, lazily.Set(bounded(t), r, 2, point{4}))
	require.ErrorIs(t, lazily.Set(bounded(t), r, 1, 4), lazily.ErrWrongType)
	awaitValues(t, r, "old", `{"X":4}`, "")

	require.Equal(t, point{4}, must(lazily.Get[point](r, 2)))
	old, err := lazily.Get[string](r, 1)
	require.Equal(t, "old", old)
	require.ErrorIs(t, err, lazily.ErrStale)
	for id, want := range map[lazily.NodeID]error{1: lazily.ErrWrongType, 3: lazily.ErrOpaque, 4: lazily.ErrNotFound} {
		_, err := lazily.Get[int](r, id)
		require.ErrorIs(t, err, want)
	}
}

type syncStep struct {
	Frame  *lazily.Message
	Action string `json:"expect_action"`
	From   uint64 `json:"request_from"`
	After  uint64 `json:"last_epoch_after"`
}

type syncScenario struct {
	ID      string
	Start   uint64                   `json:"start_last_epoch"`
	Before  map[lazily.NodeID][]byte `json:"state_before"`
	Inbound []syncStep
	// Those about one Delta have these instead.
	At     uint64 `json:"receiver_last_epoch"`
	Delta  *lazily.Delta
	Fold   []*lazily.Delta `json:"equivalent_unit_fold"`
	Expect struct {
		Action    string
		From      uint64                   `json:"request_from"`
		After     uint64                   `json:"receiver_last_epoch_after"`
		Converged map[lazily.NodeID][]byte `json:"converged_nodes"`
		State     map[lazily.NodeID][]byte `json:"state_after"`
	}
}

func (s syncScenario) receiver(t *testing.T) *lazily.Receiver {
	r, start := lazily.NewReceiver(&lazily.ReceiverOptions{Lenient: true}), &lazily.Snapshot{Epoch: s.Start + s.At}
	for id := lazily.NodeID(1); id <= 3; id++ {
		start.Nodes = append(start.Nodes, lazily.Node{ID: id, Value: lazily.Payload(s.Before[id])})
	}
	apply(t, r, lazily.Message{Snapshot: start})
	return r
}

func (s syncScenario) run(t *testing.T) {
	r := s.receiver(t)
	if s.Delta != nil {
		s.Inbound = []syncStep{{&lazily.Message{Delta: s.Delta}, s.Expect.Action, s.Expect.From, s.Expect.After}}
	}
	require.NotEmpty(t, s.Inbound)
	for _, in := range s.Inbound {
		if in.Frame == nil { // it was dropped
			continue
		}
		want := map[string]lazily.Step{
			"Apply": {Applied: true, Reply: &lazily.Message{OutboxAck: &lazily.OutboxAck{ThroughEpoch: in.After}}}, "RequestSnapshot": request(in.From),
		}
		require.Equal(t, want[in.Action], apply(t, r, *in.Frame))
		require.Equal(t, in.After, r.Epoch())
	}
	for _, nodes := range []map[lazily.NodeID][]byte{s.Expect.Converged, s.Expect.State} {
		for id, want := range nodes {
			n, _ := r.Node(id)
			require.Equal(t, want, n.Value.Payload)
		}
	}
	if folded := s.receiver(t); s.Fold != nil {
		for _, d := range s.Fold {
			apply(t, folded, lazily.Message{Delta: d})
		}
		require.Equal(t, folded.Snapshot(), r.Snapshot())
	}
}

func TestConformanceUpstreamReliableSync(t *testing.T) {
	vectors.Upstream(t, "lazily/upstream/reliable-sync/*.json", func(t *testing.T, f struct {
		Scenarios []syncScenario
		Wire      json.RawMessage
	},
	) {
		roundTrip(t, f.Wire)
		for _, s := range f.Scenarios {
			t.Run(s.ID, s.run)
		}
	})
}
