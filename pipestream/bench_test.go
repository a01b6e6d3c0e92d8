package pipestream

import (
	"fmt"
	"io"
	"testing"

	"github.com/stretchr/testify/require"
)

// BenchmarkTree sends the parts of one tree over loopback, with and without results.
func BenchmarkTree(b *testing.B) {
	for name, handler := range map[string]Handler{"sink": sink, "echo": echo} {
		for _, size := range []int{1 << 10, 1 << 20} {
			b.Run(fmt.Sprintf("%s/%dKiB", name, size>>10), func(b *testing.B) { benchmarkTree(b, handler, noise(size)) })
		}
	}
}

func benchmarkTree(b *testing.B, handler Handler, payload string) {
	ctx := b.Context()
	tree, err := connect(b, &Server{Handler: handler}, nil).Dehydrate(ctx, Header{}, nil)
	require.NoError(b, err)
	b.SetBytes(int64(len(payload)))
	b.ResetTimer()
	go func() {
		defer tree.Seal()
		for range b.N { // not b.Loop, since the wait for the last parts counts
			if err := tree.Send(ctx, Header{}, text(payload)); err != nil {
				tree.Cancel(err)
			}
		}
	}()
	for r, err := range tree.Results(ctx) {
		if err == nil {
			_, err = io.Copy(io.Discard, r.Body)
		}
		if err != nil {
			b.Fatal(err)
		}
	}
}
