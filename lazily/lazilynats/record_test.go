package lazilynats

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func FuzzRecord(f *testing.F) {
	seed, err := encodeRecord(position{1, 2}, lazily.Message{Snapshot: &lazily.Snapshot{Nodes: []lazily.Node{{ID: 1, Key: "a"}}}})
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, b []byte) {
		at, m, err := decodeRecord(b)
		if err != nil {
			return
		}
		again, err := encodeRecord(at, m)
		require.NoError(t, err)
		require.Equal(t, b[:recordHeader], again[:recordHeader])
	})
}
