package prefix

import (
	"io"
	"testing"

	"github.com/stretchr/testify/require"
)

func endlessMessage(p []byte) (n int, end bool, err error) { return len(p), false, nil }

func TestMessageAboveALimitThatWasNeverSetIsAboveEveryLimit(t *testing.T) {
	stream, err := io.ReadAll(&Reader{Part: endlessMessage})
	require.NoError(t, err)
	require.Equal(t, "\xff\xff\xff\xff", string(stream))
}

func TestTrimmedBytesCountTowardsTheLimit(t *testing.T) {
	r := &Reader{Part: endlessMessage, Limit: 1 << 20}
	r.TrimFrames(func() int { return 10 })
	stream, err := io.ReadAll(r)
	require.NoError(t, err)
	require.Len(t, stream, 4)
	require.Greater(t, int(r.Oversize()), r.Limit)
	require.Less(t, cap(r.message), 4*minRead)
}
