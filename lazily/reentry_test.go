package lazily_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func TestWaitingForTheReplicaInOnMessageFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		state := newState("a")
		var replica atomic.Pointer[lazily.Replica]
		returned := make(chan struct{})
		onMessage := func(m lazily.Message) {
			if m.Delta == nil {
				return
			}
			defer close(returned)
			r := replica.Load()
			assert.ErrorContains(t, r.Edit(t.Context(), lazily.Edit{ID: 1}), "Options.OnMessage")
			assert.ErrorContains(t, r.Call(t.Context(), lazily.Command{Name: "go"}), "Options.OnMessage")
			assert.ErrorContains(t, r.Resync(t.Context()), "Options.OnMessage")
			assert.ErrorContains(t, r.Close(), "Options.OnMessage")
		}
		r := connect(t, inMemory(newServer(t, state, lazily.Options{})), lazily.Options{OnMessage: onMessage})
		replica.Store(r)

		require.NoError(t, state.Apply(lazily.CellSet(1, text("b"))))
		<-returned
		require.ErrorIs(t, end(t, r), lazily.ErrClosed)
	})
}

func TestACallBesideOnMessageOnlyWaits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		s := newServer(t, newState(), lazily.Options{Authorize: commander("ann"), OnCommand: newGate().onCommand})
		r := connect(t, inMemory(s), lazily.Options{OnMessage: func(lazily.Message) { <-release }})

		result := callInBackground(t.Context(), r, "quick")
		close(release)
		require.NoError(t, <-result)
	})
}

func TestTheReplicaIsUsedInsideItsOwnRead(t *testing.T) {
	state := newState("a")
	r := connect(t, inMemory(newServer(t, state, lazily.Options{})), lazily.Options{})
	other := connect(t, inMemory(newServer(t, newState("a"), lazily.Options{})), lazily.Options{})
	ctx := bounded(t)

	r.Read(func(lazily.View) {
		// The Delta comes to wait for the lock, which keeps any new reader out.
		require.NoError(t, state.Apply(lazily.CellSet(1, text("b"))))
		for range 100 {
			require.NoError(t, other.Edit(ctx, lazily.Edit{ID: 1, Value: text("c")}))
			require.Equal(t, []string{"a"}, values(r))
			require.True(t, r.Stats().Live)
		}

		require.ErrorContains(t, r.Write(ctx, lazily.Node{ID: 1}), "Replica.Read")
		require.ErrorContains(t, r.Edit(ctx, lazily.Edit{ID: 1}), "Replica.Read")
		require.ErrorContains(t, lazily.Put(ctx, r, "key", 1), "Replica.Read")
		require.ErrorContains(t, r.Resync(ctx), "Replica.Read")
	})
	awaitValues(t, r, "b")
}
