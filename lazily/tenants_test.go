package lazily_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

// newTenants returns a State in which each tenant has one cell, with the set of each.
func newTenants(t *testing.T, count int, byPrefix bool) (*lazily.State, []lazily.NodeSet) {
	state := new(lazily.State)
	var sets []lazily.NodeSet
	for i := range count {
		id := lazily.NodeID(i + 1)
		require.NoError(t, state.Apply(addCell(id, fmt.Sprintf("t%d/x", id), fmt.Sprint(id))...))
		if byPrefix {
			sets = append(sets, under(fmt.Sprint("t", id)))
		} else {
			sets = append(sets, lazily.Nodes(id))
		}
	}
	return state, sets
}

func connectTenants(t *testing.T, s *lazily.Server, count int) (replicas []*lazily.Replica) {
	for id := range lazily.PeerID(count) {
		replicas = append(replicas, connect(t, inMemory(s), lazily.Options{PeerID: id + 1}))
	}
	return replicas
}

func TestBatchCostsWhatItsReadersCost(t *testing.T) {
	const tenants = 20
	for byPrefix, want := range map[bool]struct{ deltas, encodings int64 }{
		true:  {deltas: 1, encodings: 1},
		false: {deltas: tenants, encodings: 2}, // The others share one empty Delta.
	} {
		synctest.Test(t, func(t *testing.T) {
			state, sets := newTenants(t, tenants, byPrefix)
			s := newServer(t, state, lazily.Options{Authorize: byPeerID(sets...)})
			replicas := connectTenants(t, s, tenants)

			before := s.Stats().Encodings
			require.NoError(t, state.Apply(lazily.CellSet(3, text("new"))))
			synctest.Wait()
			require.Equal(t, []string{"new"}, values(replicas[2]))
			require.Equal(t, want.deltas, s.Stats().Deltas)
			require.Equal(t, want.encodings, s.Stats().Encodings-before)
		})
	}
}

func TestTenantsEpochsCountItsOwnBatches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		state, sets := newTenants(t, 2, true)
		s := newServer(t, state, lazily.Options{Authorize: byPeerID(sets...)})
		first := connect(t, inMemory(s), lazily.Options{PeerID: 1})
		for _, id := range []lazily.NodeID{2, 2, 1, 2} {
			require.NoError(t, state.Apply(lazily.CellSet(id, text("new"))))
		}
		second := connect(t, inMemory(s), lazily.Options{PeerID: 1})
		require.NoError(t, first.Resync(t.Context()))
		require.NoError(t, state.Apply(lazily.CellSet(1, text("last"))))
		synctest.Wait()
		for _, r := range []*lazily.Replica{first, second} {
			require.Equal(t, []string{"last"}, values(r))
			require.EqualValues(t, 4, r.Snapshot().Epoch)
			require.Zero(t, r.Stats().Gaps)
			require.NoError(t, r.Close())
		}

		synctest.Wait()
		again := connect(t, inMemory(s), lazily.Options{PeerID: 1})
		require.Equal(t, state.Snapshot().Epoch, again.Snapshot().Epoch)
	})
}

func TestBacklogIsChargedForWhatItsPeerMayRead(t *testing.T) {
	var many []lazily.NodeID
	for id := range lazily.NodeID(5000) {
		many = append(many, 100+id)
	}
	for _, read := range []lazily.NodeSet{lazily.Nodes(1), lazily.Nodes(many...).With(1), lazily.AllNodes().Without(2), under("t1")} {
		synctest.Test(t, func(t *testing.T) {
			state, _ := newTenants(t, 2, false)
			s := newServer(t, state, lazily.Options{Authorize: byPeerID(read), BacklogBytes: 4000})
			release := make(chan struct{})
			r := connect(t, inMemory(s), lazily.Options{PeerID: 1, OnMessage: func(m lazily.Message) {
				if m.Delta != nil {
					<-release
				}
			}})
			for i := range 10 {
				require.NoError(t, state.Apply(lazily.CellSet(1, text(fmt.Sprint(i))), lazily.CellSet(2, text(strings.Repeat("x", 5000)))))
			}
			close(release)
			synctest.Wait()
			require.Equal(t, []string{"9"}, values(r))
			require.Zero(t, s.Stats().Overflows)
		})
	}
}

// A redacting producer embeds a PartialProducer, and changes its Snapshots.
type redacting struct {
	*lazily.State
	copies *atomic.Int64
}

func (r redacting) Snapshot() *lazily.Snapshot {
	r.copies.Add(1)
	s := r.State.Snapshot()
	for i := range s.Nodes {
		s.Nodes[i].Value = text("redacted")
	}
	return s
}

func TestTenantsShareOneCopyOfAnyProducer(t *testing.T) {
	for _, byPrefix := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			state, sets := newTenants(t, 20, byPrefix)
			producer := redacting{state, new(atomic.Int64)}
			s := newServer(t, producer, lazily.Options{Authorize: byPeerID(sets...)})
			for i, r := range connectTenants(t, s, len(sets)) {
				require.Equal(t, []string{"redacted"}, values(r))
				require.Equal(t, []lazily.NodeID{lazily.NodeID(i + 1)}, r.Snapshot().Roots)
			}
			require.EqualValues(t, 1, producer.copies.Load())
		})
	}
}

func TestStatesSnapshotOfIsThatPartOfItsSnapshot(t *testing.T) {
	state, _ := newTenants(t, 12, true)
	ops := slices.Concat(addCell(20, "t1/y", "y"), addCell(15, "t1/z", "z"), []lazily.Op{lazily.Invalidate(20), lazily.EdgeAdd(1, 99)})
	for id := range lazily.NodeID(12) {
		ops = append(ops, lazily.EdgeAdd(id+1, 5), lazily.EdgeAdd(5, id+1))
	}
	require.NoError(t, state.Apply(ops...))

	want := lazily.Grants{Read: under("t1").With(5, 99)}.Filter(lazily.Message{Snapshot: state.Snapshot()}).Snapshot
	require.Len(t, want.Edges, 4)
	require.Equal(t, want, state.SnapshotOf([]lazily.NodeID{1, 5, 99}, []string{"t1/"}))
	require.Equal(t, new(lazily.Snapshot), new(lazily.State).SnapshotOf([]lazily.NodeID{1}, []string{"t1/"}))
}

func TestLargeValueDoesNotEndATenantThatCannotTakeIt(t *testing.T) {
	for _, codec := range []lazily.Codec{lazily.JSON, lazily.Postcard, lazily.Binary} {
		synctest.Test(t, func(t *testing.T) {
			medium, large := strings.Repeat("m", 2000), strings.Repeat("l", 19_000)
			state := new(lazily.State)
			require.NoError(t, state.Apply(slices.Concat(addCell(1, "a/medium", medium), addCell(2, "a/note", "small"))...))
			log := make(journal, 10)
			opts := lazily.Options{Codec: codec, NoHandshake: true, MaxFrameBytes: 20_000}
			serverOpts := opts
			serverOpts.Logger = slog.New(slog.NewTextHandler(log, nil))
			serverOpts.Authorize = func(context.Context, *lazily.Peer) (lazily.Grants, error) {
				return lazily.Grants{Read: under("a")}, nil
			}
			s := newServer(t, state, serverOpts)
			early := connect(t, inMemory(s), opts)

			require.NoError(t, state.Apply(lazily.CellSet(2, text(large))))
			require.NoError(t, early.Resync(t.Context()))
			late := connect(t, inMemory(s), opts)
			require.Contains(t, <-log, "too large for a peer")
			for _, r := range []*lazily.Replica{early, late} {
				require.Equal(t, medium, must(lazily.Get[string](r, 1)))
				_, err := lazily.Get[string](r, 2)
				require.ErrorIs(t, err, lazily.ErrOpaque)
			}

			require.NoError(t, state.Apply(lazily.CellSet(2, text("small again"))))
			awaitValues(t, early, medium, "small again")
			awaitValues(t, late, medium, "small again")

			// Nothing can be done about too many nodes, and the replica says so.
			for id := range lazily.NodeID(100) {
				require.NoError(t, state.Apply(addCell(10+id, fmt.Sprint("a/", id), medium[:500])...))
			}
			_, err := lazily.Connect(t.Context(), inMemory(s), &opts)
			require.ErrorIs(t, err, lazily.ErrFrameTooLarge)
		})
	}
}
