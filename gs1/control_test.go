package gs1

import (
	"math"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEventsThatAreSpelledByHandAreAsGlyphSpellsThem(t *testing.T) {
	for _, n := range []uint64{0, 7, math.MaxInt64, math.MaxInt64 + 1, math.MaxUint64} {
		require.Equal(t, control{Type: typeRemoved, SID: &n}.frame(), removedFrame(n))
		require.Equal(t, control{Type: typeVisible, SID: &n}.frame(), visibleFrame(n, nil))
		require.Equal(t, control{Type: typeVisible, SID: &n, Seq: &n}.frame(), visibleFrame(n, &n))
		for _, reason := range []string{reasonInvalid, reasonExpired, reasonNewRun, reasonLate, reasonResync, reasonNoState} {
			require.Equal(t, control{Type: typeReset, Reason: reason, SID: &n}.frame(), resetSIDFrame(reason, n))
		}

		ended := endedFrame(&track{sid: n})
		sid, ok := sidOfEvent(&ended, typeEnded)
		require.True(t, ok)
		require.Equal(t, n, sid)
		_, ok = sidOfEvent(&ended, typeRemoved)
		require.False(t, ok)
	}
}
