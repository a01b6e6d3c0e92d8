package lazily_test

import (
	"context"
	"io"
	"net"
	"runtime"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

// A sink takes every write, and keeps nothing.
type sink struct{ lazily.Producer }

func (sink) Write(context.Context, []lazily.Node) []lazily.Refusal { return nil }

func TestAWriteOfManyTinyOpsTakesLittleMoreThanItsOps(t *testing.T) {
	const ops = 1 << 15
	for _, c := range []struct {
		op                  lazily.Op
		refused, bytesPerOp int
	}{
		{op: lazily.Invalidate(1), refused: ops, bytesPerOp: 150},
		{op: lazily.CellSet(2, text("")), refused: ops, bytesPerOp: 150},
		{op: lazily.CellSet(1, text("")), bytesPerOp: 250},
	} {
		reported := 0
		s := newServer(t, sink{newState("a")}, lazily.Options{
			Codec:       lazily.Postcard,
			NoHandshake: true,
			OnRefused:   func(*lazily.Peer, lazily.Refusal) { reported++ },
			Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
				return lazily.Grants{Write: lazily.Nodes(1)}, nil
			},
		})
		write := &lazily.Delta{Epoch: 1, Ops: slices.Repeat([]lazily.Op{c.op}, ops)}
		frame := framed(string(must(lazily.Postcard.Append(nil, lazily.Message{Delta: write}))))

		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		near, far := net.Pipe()
		go io.Copy(io.Discard, near) //nolint:errcheck // the Server's figures tell
		go func() {
			defer near.Close()
			_, _ = near.Write(frame)
		}()
		require.NoError(t, s.ServeConn(t.Context(), far))
		runtime.ReadMemStats(&after)

		require.Equal(t, c.refused, reported)
		require.EqualValues(t, c.refused, s.Stats().Refusals)
		require.Less(t, int(after.TotalAlloc-before.TotalAlloc)/ops, c.bytesPerOp)
	}
}
