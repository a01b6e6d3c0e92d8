package lazily

import (
	"context"
	"net"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"
)

// attachToWriter returns a Replica that has had a Snapshot, and a function that sends it more and lets it settle.
func attachToWriter(t *testing.T, first *Snapshot) (*Replica, func(Message)) {
	near, far := net.Pipe()
	out := NewWriter(far, nil)
	go out.Send(t.Context(), Message{Snapshot: first}) //nolint:errcheck // Attach tells
	r, err := Attach(t.Context(), near, &Options{NoHandshake: true})
	require.NoError(t, err)
	t.Cleanup(func() { r.Close() })

	return r, func(m Message) {
		require.NoError(t, out.Send(t.Context(), m))
		synctest.Wait()
	}
}

func TestMessageWakesOnlyThoseWhomItConcerns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := []Node{{ID: 1, Value: Payload([]byte("a"))}}
		r, send := attachToWriter(t, &Snapshot{Epoch: 1, Nodes: nodes})
		o := r.addObserver()
		_, err := r.nextChange(t.Context(), o)
		require.NoError(t, err)

		checks := 0
		go r.await(t.Context(), &r.snapshotApplied, func() bool { //nolint:errcheck // only the count matters
			checks++
			return false
		})
		synctest.Wait()

		send(Message{Delta: &Delta{BaseEpoch: 1, Epoch: 2}})
		send(Message{Delta: &Delta{BaseEpoch: 2, Epoch: 3, Ops: []Op{CellSet(1, Payload([]byte("a")))}}})
		require.Equal(t, 1, checks)
		send(Message{Snapshot: &Snapshot{Epoch: 3, Nodes: nodes}})
		require.Equal(t, 2, checks)
		require.Empty(t, o.wake, "the graph is as it was")

		send(Message{Delta: &Delta{BaseEpoch: 3, Epoch: 4, Ops: []Op{CellSet(1, Payload([]byte("b")))}}})
		require.Equal(t, 2, checks)
		require.Len(t, o.wake, 1)
	})
}

func TestObserversLeaveInAnyOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, send := attachToWriter(t, &Snapshot{})
		leave := make([]context.CancelFunc, 5)
		added := make([]int, len(leave))
		for i := range leave {
			ctx, cancel := context.WithCancel(t.Context())
			leave[i] = cancel
			go func() {
				for change, err := range r.Changes(ctx) {
					if err != nil {
						return
					}
					added[i] += len(change.Added)
				}
			}()
			synctest.Wait()
		}

		for round, i := range []int{1, 4, 0, 2, 3} {
			epoch := uint64(round)
			send(Message{Delta: &Delta{BaseEpoch: epoch, Epoch: epoch + 1, Ops: []Op{NodeAdd(Node{ID: NodeID(round)})}}})
			leave[i]()
			synctest.Wait()
		}
		require.Equal(t, []int{3, 1, 4, 5, 2}, added)
		require.Empty(t, r.receiver.graph.diffs)
	})
}
