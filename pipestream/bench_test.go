package pipestream

import (
	"fmt"
	"io"
	"sync"
	"sync/atomic"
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

// BenchmarkCallers shows what a call of Process costs beside few others and beside thousands.
func BenchmarkCallers(b *testing.B) {
	for _, callers := range []int{64, 4000} {
		b.Run(fmt.Sprint(callers), func(b *testing.B) {
			conn := connect(b, &Server{Handler: echo}, nil)
			var left atomic.Int64
			left.Store(int64(b.N))
			b.ResetTimer()
			var running sync.WaitGroup
			for range callers {
				running.Go(func() {
					for left.Add(-1) >= 0 {
						if _, err := conn.Process(b.Context(), nil, Header{}, text("payload")); err != nil {
							b.Error(err)
						}
					}
				})
			}
			running.Wait()
		})
	}
}
