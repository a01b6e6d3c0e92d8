package ledger

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream/internal/wire"
)

func TestForgetDropsExactlyWhatIsBehindTheCursor(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 9))
	nearWrap := func() uint32 { return max(1, uint32((uint64(modulus)-60+rng.Uint64N(120))%modulus)) }
	for range 2000 {
		var finals tally
		var ids []uint32
		for range rng.IntN(60) {
			id := nearWrap()
			ids = append(ids, id)
			finals.add(id, wire.Complete+wire.Stat(rng.IntN(2)))
		}

		cursor := nearWrap()
		finals.forget(cursor)
		for _, id := range ids {
			require.Equal(t, !isBehind(id, cursor), finals.has(id), "%d, with the cursor at %d", id, cursor)
		}
	}
}

func TestManifestsHaveABudget(t *testing.T) {
	limits := wire.Limits{Layer: 1, Depth: 1, Entities: 1000, Window: 100, Extension: true}
	l := New(Config{Limits: limits, Server: true, MaxOpen: 100, Timeout: time.Minute, MaxManifestBytes: 10 * runSize}, time.Now)
	root := wire.Ref{ID: 1}
	parent, fault := l.Header(header(root, wire.Links{IsParent: true, ChildScope: 1}), nil)
	require.Nil(t, fault)

	// Children that complete take one run between them, and those that alternate one each.
	for id := uint32(1); parent.Err == nil; id++ {
		require.LessOrEqual(t, id, uint32(510))
		child, fault := l.Header(header(wire.Ref{Scope: 1, ID: id}, wire.Links{Parent: root, ParentScoped: true}), nil)
		require.Nil(t, fault)
		if id > 500 && id%2 == 1 {
			l.Fail(child, wire.Errorf(wire.HandlerFailed, "scripted"))
		} else {
			l.Done(child)
		}
	}
	require.Equal(t, wire.EntityTooLarge, parent.Err.Code)
	require.EqualValues(t, 510, parent.children.total)
	require.Zero(t, l.manifestBytes)
}
