package lazily_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
)

// newKeyedState has a cell for each key, from 1 on, whose value is its key.
func newKeyedState(keys ...string) *lazily.State {
	s := newState(keys...).Snapshot()
	for i, key := range keys {
		s.Nodes[i].Key = key
	}
	state := new(lazily.State)
	return must(state, state.Replace(s))
}

func TestAnEditSaysWhyItIsRejectedAndNoMore(t *testing.T) {
	state := newKeyedState("mine/a", "mine/b", "readable", "writable", "hidden")
	require.NoError(t, state.Apply(lazily.NodeAdd(lazily.Node{ID: 6, Key: "mine/sum", TypeTag: "string"})))
	mine := must(lazily.NodeSet{}.WithPrefix("mine"))
	s := newServer(t, state, lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: mine.With(3), Write: mine.With(4)}, nil
	}})
	r := connect(t, inMemory(s), lazily.Options{})
	ctx := bounded(t)
	before := state.Snapshot()

	fine := lazily.Edit{Key: "mine/b", Value: text("x")}
	for _, c := range []struct {
		edit lazily.Edit
		want error
	}{
		{lazily.Edit{Key: "mine/a", Old: new(text(""))}, lazily.ErrConflict},
		{lazily.Edit{Key: "mine/a", TypeTag: "i64"}, lazily.ErrWrongType},
		{lazily.Edit{Key: "mine/sum"}, lazily.ErrNotCell},
		{lazily.Edit{Key: "mine/c"}, lazily.ErrNotFound},
		{lazily.Edit{Key: "readable"}, lazily.ErrDenied},
		{lazily.Edit{Key: "writable", Old: new(text("writable"))}, lazily.ErrDenied},
		{lazily.Edit{Key: "hidden", TypeTag: "i64", Old: new(text("hidden"))}, lazily.ErrNotFound},
	} {
		err := r.Edit(ctx, fine, c.edit)
		require.ErrorIs(t, err, c.want)
		require.ErrorIs(t, err, lazily.ErrRejected)
		require.ErrorContains(t, err, c.edit.Key)
	}
	require.Equal(t, before, state.Snapshot(), "no part of a rejected batch is applied")
	require.EqualValues(t, 7, s.Stats().Refusals)

	hiddenKey := r.Edit(ctx, lazily.Edit{Key: "hidden"}).Error()
	require.EqualError(t, r.Edit(ctx, lazily.Edit{Key: "absent"}), strings.Replace(hiddenKey, "hidden", "absent", 1))
	hiddenID := r.Edit(ctx, lazily.Edit{ID: 5}).Error()
	require.EqualError(t, r.Edit(ctx, lazily.Edit{ID: 9}), strings.Replace(hiddenID, "5", "9", 1))

	binary := lazily.Edit{ID: 1, Value: text("\x00\xff"), Old: new(text("mine/a"))}
	require.NoError(t, r.Edit(ctx, fine, binary, lazily.Edit{ID: 4, Value: text("blind")}))
	require.Equal(t, []string{"\x00\xff", "x", "readable", ""}, values(r))
	require.Equal(t, "blind", stateValues(state)[3])
}

func TestOfRacingUpdatesOneWins(t *testing.T) {
	const writers, each = 4, 50
	g := graph.New(nil)
	var checked sync.Map
	graph.NewCell(g, 0, &graph.NodeOptions[int]{Key: "a/count", Check: func(ctx context.Context, _, v int) error {
		checked.Store(lazily.Identity(ctx), true)
		if v < 0 {
			return errors.New("no debts")
		}
		return nil
	}})

	// Each new grant costs a Snapshot, which takes the place of the Deltas that receipts follow.
	var extra atomic.Uint64
	s := newServer(t, g, lazily.Options{Authorize: func(_ context.Context, p *lazily.Peer) (lazily.Grants, error) {
		set := must(lazily.Nodes(lazily.NodeID(extra.Add(1) + 9)).WithPrefix("a"))
		return lazily.Grants{Read: set, Write: set, Identity: fmt.Sprint("user ", p.ID)}, nil
	}})
	ctx := bounded(t)

	var group sync.WaitGroup
	for id := range lazily.PeerID(writers) {
		r := connect(t, inMemory(s), lazily.Options{PeerID: id + 1})
		group.Go(func() {
			for wins := 0; wins < each && ctx.Err() == nil; {
				s.Reauthorize()
				var read int
				err := lazily.Update(ctx, r, "a/count", func(old int) (int, error) {
					read = old
					return old + 1, nil
				})
				if err == nil {
					wins++
				} else {
					assert.ErrorIs(t, err, lazily.ErrConflict)
				}
				assert.Greater(t, must(lazily.GetKey[int](r, "a/count")), read, "the answer follows the change")
			}
		})
	}
	group.Wait()

	r := connect(t, inMemory(s), lazily.Options{PeerID: 9})
	require.Equal(t, writers*each, must(lazily.GetKey[int](r, "a/count")))
	require.ErrorContains(t, lazily.Put(ctx, r, "a/count", -1), "no debts")
	require.ErrorIs(t, lazily.Put(ctx, r, "a/count", "text"), lazily.ErrWrongType)
	require.ErrorIs(t, lazily.Put(ctx, r, "", 1), lazily.ErrNotFound)
	_, sawSender := checked.Load("user 9")
	require.True(t, sawSender)
}

// A censor embeds an Editor, and has a check in its own Write.
type censor struct{ *lazily.State }

func (c censor) Write(ctx context.Context, cells []lazily.Node) []lazily.Refusal {
	if string(cells[0].Value.Payload) == "rude" {
		return []lazily.Refusal{{Node: cells[0].ID, Err: errors.New("mind your words, " + lazily.Identity(ctx))}}
	}
	return c.State.Write(ctx, cells)
}

func TestAnEditDoesNotGetAroundAWrappersWrite(t *testing.T) {
	s := newServer(t, censor{newKeyedState("a")}, lazily.Options{Authorize: commander("ann")})
	r := connect(t, inMemory(s), lazily.Options{})
	ctx := bounded(t)

	require.ErrorContains(t, lazily.Put(ctx, r, "a", "rude"), "mind your words, ann")
	require.NoError(t, lazily.Put(ctx, r, "a", "kind"))
	err := lazily.Update(ctx, r, "a", func(string) (string, error) { return "rude", nil })
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.Equal(t, []string{"kind"}, values(r))
}

func TestResyncCoversEarlierWritesWhileOtherSnapshotsCome(t *testing.T) {
	var extra atomic.Uint64
	s := newServer(t, newState("a"), lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		return lazily.Grants{Read: lazily.Nodes(1, lazily.NodeID(extra.Add(1)+1)), Write: lazily.AllNodes()}, nil
	}})
	r := connect(t, inMemory(s), lazily.Options{})
	ctx := bounded(t)

	for i := range 200 {
		s.Reauthorize()
		require.NoError(t, lazily.Set(ctx, r, 1, fmt.Sprint(i)))
		require.NoError(t, r.Resync(ctx))
		require.Equal(t, []string{fmt.Sprint(i)}, values(r))
	}
}

// stateValues returns all of a State's, in the order of IDs.
func stateValues(state *lazily.State) []string {
	r := lazily.NewReceiver(nil)
	must(r.Apply(lazily.Message{Snapshot: state.Snapshot()}))
	return values(r)
}
