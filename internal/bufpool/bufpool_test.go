package bufpool

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestGetAlwaysHasRoom(t *testing.T) {
	for _, n := range []int{0, 1, 511, 512, 513, 4096, 100_000} {
		// A buffer that append regrew must not come back for a size it cannot hold.
		(&Buffer{B: make([]byte, n/2, n)}).Release()
		for _, want := range []int{n, n + 1, 2 * n} {
			b := Get(want)
			require.Empty(t, b.B)
			require.GreaterOrEqual(t, cap(b.B), want)
			b.Release()
		}
	}
}
