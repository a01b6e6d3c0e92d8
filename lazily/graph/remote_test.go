package graph

import (
	"context"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

// An upstream serves one graph after another to a replica, inside a synctest bubble.
type upstream struct {
	server  atomic.Pointer[lazily.Server]
	replica *lazily.Replica
}

func newUpstream(t *testing.T, g *Graph) *upstream {
	u := new(upstream)
	u.serve(t, g)
	u.replica = must(lazily.Connect(t.Context(), func(context.Context) (io.ReadWriteCloser, error) {
		ours, theirs := net.Pipe()
		go u.server.Load().ServeConn(t.Context(), theirs) //nolint:errcheck // The replica shows the outcome.
		return ours, nil
	}, nil))
	t.Cleanup(func() { _ = u.replica.Close() })
	return u
}

func (u *upstream) serve(t *testing.T, g *Graph) {
	server := lazily.NewServer(g, &lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: lazily.AllNodes(), Write: lazily.AllNodes()}, nil
	}})
	t.Cleanup(func() { _ = server.Close() })
	u.server.Store(server)
}

func TestMirrorsFollowDeltasAndARestart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		far := New(nil)
		orders := must(NewCollection[int](far, []string{"a", "orders"}, nil))
		NewSum(far, orders, itself, keyed("a/total"))
		NewCell(far, 1000, keyed("a/orders2/x"))
		require.NoError(t, orders.Set(far, "x", 1))
		u := newUpstream(t, far)

		type state struct {
			total int
			live  bool
		}
		var seen []state
		var mirrored *Collection[int]
		g := New(&Options{OnError: func(err error) { assert.NoError(t, err) }})
		g.Batch(func(b *Batch) {
			remote := Follow(t.Context(), b, u.replica)
			mirrored = MirrorAll[int](b, remote, "a/orders", nil)
			ours, theirs := NewSum(b, mirrored, itself, nil), Mirror[int](b, remote, "a/total", nil)
			NewEffect(b, func(tr *Tracker) error {
				assert.Equal(t, theirs.Read(tr), ours.Read(tr), "a Delta is one batch")
				seen = append(seen, state{ours.Read(tr), remote.Live(tr)})
				return nil
			})
		})
		require.Error(t, mirrored.Set(g, "x", 2))
		require.Len(t, g.Snapshot().Nodes, 2, "the entries are not published again")

		far.Batch(func(b *Batch) {
			must(0, orders.Set(b, "y", 2))
			must(0, orders.Set(b, "z", 3))
			must(0, orders.Delete(b, "x"))
		})
		synctest.Wait()
		require.NoError(t, u.server.Load().Close())
		synctest.Wait()

		// Each ID now has another key.
		far = New(nil)
		orders = must(NewCollection[int](far, []string{"a", "orders"}, nil))
		require.NoError(t, orders.Set(far, "z", 3))
		require.NoError(t, orders.Set(far, "w", 4))
		NewSum(far, orders, itself, keyed("a/total"))
		u.serve(t, far)
		time.Sleep(time.Minute)
		require.NoError(t, u.replica.Close())
		synctest.Wait()

		require.Equal(t, []string{"w", "z"}, mirrored.Names(g))
		require.Equal(t, []state{{1, true}, {5, true}, {5, false}, {7, true}, {7, false}}, seen)
	})
}

func TestMirrorSaysWhyItHasNoValue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		far := New(nil)
		input := NewCell(far, 1, nil)
		g := New(&Options{OnError: func(error) {}})
		remote := Follow(t.Context(), g, newUpstream(t, far).replica)
		one := Mirror[int](g, remote, "p/q/n", nil)
		all := MirrorAll[int](g, remote, "p/", nil)
		total := NewSum(g, all, itself, nil)

		expect := func(want int, wantErr error) {
			t.Helper()
			synctest.Wait()
			for _, get := range []func(Scope) (int, error){one.Get, total.Get, func(s Scope) (int, error) { return all.Get(s, "q/n") }} {
				v, err := get(g)
				require.ErrorIs(t, err, wantErr)
				require.Equal(t, want, v)
			}
		}
		_, err := one.Get(g)
		require.ErrorIs(t, err, lazily.ErrNotFound)
		require.ErrorContains(t, err, "p/q/n")

		text := NewCell(far, "text", &NodeOptions[string]{Key: "p/q/n"})
		expect(0, lazily.ErrWrongType)
		text.Dispose(far)
		slot := NewSlot(far, sum(0, input), &NodeOptions[int]{Key: "p/q/n", OnDemand: true, Type: lazily.JSONType[int]()})
		expect(0, lazily.ErrOpaque)
		must(slot.Get(far))
		expect(1, nil)
		input.Set(far, 2)
		expect(0, lazily.ErrStale)
		must(slot.Get(far))
		expect(2, nil)
	})
}
