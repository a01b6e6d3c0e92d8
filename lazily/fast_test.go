package lazily

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

// plainBytes is what scanBytes may take: the arrays that encoding/json writes.
func plainBytes(array []byte) (out []byte, canonical bool) {
	var numbers []int
	if json.Unmarshal(array, &numbers) != nil || len(numbers) == 0 {
		return nil, false
	}
	for i, n := range numbers {
		out, numbers[i] = append(out, byte(n)), int(byte(n))
	}
	again, _ := json.Marshal(numbers)
	return out, bytes.Equal(again, array)
}

func checkScanBytes(t *testing.T, text []byte) {
	end := bytes.IndexByte(text, ']')
	if end < 0 {
		return
	}
	want, canonical := plainBytes(append([]byte("["), text[:end+1]...))
	got := make([]byte, bytes.Count(text[:end], []byte(","))+1)
	require.Equal(t, canonical && len(text) >= end+4, scanBytes(got, text[:len(text):len(text)], end), "%q", text)
	if canonical && len(text) >= end+4 {
		require.Equal(t, want, got)
		require.Equal(t, text[:end+1], appendBytes(nil, got)[1:])
	}
}

// checkUsualOps holds the fast paths of both decoders to their general ones, and counts those that took b.
func checkUsualOps(t *testing.T, b []byte) (taken int) {
	compare := func(took bool, fast, plain *input, got Op, general func() Op) {
		if !took {
			require.Zero(t, fast.i)
			require.Zero(t, got)
			return
		}
		taken++
		require.Equal(t, general(), got, "%q", b)
		require.Nil(t, plain.err, "%q", b)
		require.Equal(t, plain.i, fast.i)
	}
	var op Op
	fast, plain := jsonDecoder{input: input{b: b}}, jsonDecoder{input: input{b: b}}
	took := fast.usualOp(&op)
	compare(took, &fast.input, &plain.input, op, plain.op)

	op = Op{}
	fastCard, plainCard := postcardDecoder{input: input{b: b}}, postcardDecoder{input: input{b: b}}
	took = fastCard.usualOp(&op)
	compare(took, &fastCard.input, &plainCard.input, op, func() (op Op) { plainCard.op(&op); return op })
	return taken
}

func TestFastPathsAgreeWithPlainOnes(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	spoil := func(b []byte) []byte {
		const likely = "0123456789,,,]] \x00\x01\x80:<L"
		at, c := random.IntN(len(b)), likely[random.IntN(len(likely))]
		if random.IntN(4) == 0 {
			c = byte(random.Uint32())
		}
		return append(append(b[:at:at], []byte{c}[:random.IntN(2)]...), b[at+random.IntN(2):]...)
	}
	for range 500 {
		payload, shift := make([]byte, 1+random.IntN(1<<random.IntN(10))), random.IntN(8)
		for i := range payload {
			payload[i] = byte(random.Uint32()) >> random.IntN(shift+1)
		}
		array := slices.Concat(appendBytes(nil, payload)[1:], []byte("}}}"))
		op := Op{Type: OpCellSet + OpType(random.IntN(2)), Node: Node{ID: NodeID(random.Uint64N(1e19) >> random.IntN(64)), Value: Payload(payload[:min(len(payload), 127)])}}
		checkScanBytes(t, array)
		for _, encoded := range [][]byte{op.appendJSON(nil), (&Delta{Ops: []Op{op}}).appendPostcard(nil, Binary)[3:]} {
			require.Equal(t, 1, checkUsualOps(t, encoded))
			for range 8 {
				checkScanBytes(t, spoil(array))
				checkUsualOps(t, spoil(encoded))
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
		checkScanBytes(t, b)
		checkUsualOps(t, b)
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
