package s3

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestTheSizeOfAPart(t *testing.T) {
	for given, want := range map[int64]int64{-1: 16 << 20, 0: 16 << 20, 1: 5 << 20, 6 << 20: 6 << 20} {
		store, err := New(Config{Endpoint: "http://127.0.0.1", Bucket: "bucket", AccessKey: "a", SecretKey: "b", PartBytes: given})
		require.NoError(t, err)
		require.Equal(t, want, store.partBytes, given)
	}
}
