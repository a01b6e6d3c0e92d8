package lazily

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily/internal/cursor"
	"github.com/triwire/triwire/lazily/internal/jsonwire"
	"github.com/triwire/triwire/lazily/internal/mutate"
)

// checkFastOps holds the fast paths of both decoders to their general ones, and counts those that took b.
func checkFastOps(t *testing.T, b []byte) (taken int) {
	compare := func(took bool, fast, plain *cursor.Cursor, got Op, general func() Op) {
		if !took {
			require.Zero(t, fast.Pos)
			require.Zero(t, got)
			return
		}
		taken++
		require.Equal(t, general(), got, "%q", b)
		require.Nil(t, plain.Fault, "%q", b)
		require.Equal(t, plain.Pos, fast.Pos)
	}
	var op Op
	fast, plain := jsonDecoder{Scanner: jsonwire.NewScanner(b)}, jsonDecoder{Scanner: jsonwire.NewScanner(b)}
	took := fast.fastOp(&op)
	compare(took, &fast.Cursor, &plain.Cursor, op, plain.op)

	op = Op{}
	fastCard, plainCard := postcardDecoder{Cursor: cursor.Cursor{Buf: b}}, postcardDecoder{Cursor: cursor.Cursor{Buf: b}}
	took = fastCard.fastOp(&op)
	compare(took, &fastCard.Cursor, &plainCard.Cursor, op, func() (op Op) { plainCard.op(&op); return op })
	return taken
}

func TestFastPathsAgreeWithPlainOnes(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 500 {
		payload := mutate.Payload(random)
		op := Op{Type: OpCellSet + OpType(random.IntN(2)), Node: Node{ID: NodeID(random.Uint64N(1e19) >> random.IntN(64)), Value: Payload(payload[:min(len(payload), 127)])}}
		for _, encoded := range [][]byte{op.appendJSON(nil), (&Delta{Ops: []Op{op}}).appendPostcard(nil, Binary)[3:]} {
			require.Equal(t, 1, checkFastOps(t, encoded))
			for range 8 {
				checkFastOps(t, mutate.OneByte(random, encoded))
			}
		}
	}
}

func FuzzFastPaths(f *testing.F) {
	f.Add([]byte(`{"SlotValue":{"node":18446744073709551615,"payload":{"Inline":[0,10,255]}}}`))
	f.Add([]byte("]}}"))
	f.Add([]byte("\x00\x81\x00\x00\x02ab"))
	f.Add(append(bytes.Repeat([]byte("7,42,199,"), 30), "256]}}}"...))
	f.Add(append(bytes.Repeat([]byte(","), 70), "]}}}"...))
	f.Fuzz(func(t *testing.T, b []byte) {
		checkFastOps(t, b)
	})
}

func TestAUsualDeltaTakesAFewAllocations(t *testing.T) {
	m := Message{Delta: &Delta{}}
	for i := range 100 {
		m.Delta.Ops = append(m.Delta.Ops, CellSet(NodeID(100+i), Payload([]byte("8 bytes!"))))
	}
	for _, codec := range []Codec{JSON, Postcard} {
		var buf []byte
		require.LessOrEqual(t, testing.AllocsPerRun(10, func() {
			buf, _ = codec.Append(buf[:0], m)
			if _, err := codec.Decode(buf); err != nil {
				t.Fatal(err)
			}
		}), 8.0, codec)
	}
}
