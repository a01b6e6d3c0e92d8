package lazily_test

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/lazilytest"
)

var codecs = []lazily.Codec{lazily.JSON, lazily.Binary, lazily.Postcard}

func TestRandomMessagesRoundTrip(t *testing.T) {
	for seed := range uint64(300) {
		g := lazilytest.Generator{Rand: rand.New(rand.NewPCG(seed, 2)), Codec: codecs[seed%3]}
		want := g.Message()
		wire := []byte(encode(t, g.Codec, want))

		_, err := g.Codec.Decode(wire[:g.IntN(len(wire))])
		require.ErrorIs(t, err, lazily.ErrInvalid, "seed %d, cut short", seed)

		if g.Codec == lazily.JSON { // white space takes byte arrays off the fast path
			var spaced bytes.Buffer
			require.NoError(t, json.Indent(&spaced, wire, "", " "))
			require.Equal(t, want, decode(t, spaced.String()), "seed %d", seed)
		}

		got, err := g.Codec.Decode(wire)
		require.NoError(t, err, "seed %d", seed)
		clear(wire)
		require.Equal(t, want, got, "seed %d", seed)
	}
}

func TestAppendRefusesWhatPeersCannotRead(t *testing.T) {
	add := func(n lazily.Node) lazily.Message { return delta(0, 1, lazily.NodeAdd(n)) }
	for want, c := range map[string]struct {
		codec lazily.Codec
		m     lazily.Message
	}{
		"exactly one field set":          {lazily.JSON, lazily.Message{Delta: &lazily.Delta{}, Snapshot: &lazily.Snapshot{}}},
		"OpType(0) is not a type of op":  {lazily.Binary, delta(0, 1, lazily.Op{})},
		"cannot carry an opaque value":   {lazily.JSON, delta(0, 1, lazily.CellSet(1, lazily.Value{Opaque: true}))},
		"more than one field set":        {lazily.JSON, add(lazily.Node{Value: lazily.Value{Opaque: true, Payload: []byte{1}}})},
		"type tag is not UTF-8":          {lazily.JSON, add(lazily.Node{TypeTag: "\xff"})},
		"empty segment":                  {lazily.Postcard, add(lazily.Node{Key: "a/"})},
		"cannot carry a key":             {lazily.Binary, add(lazily.Node{Key: "a"})},
		"cannot carry the backend arrow": {lazily.Postcard, add(lazily.Node{Value: lazily.Value{Blob: &lazily.BlobRef{Backend: lazily.BackendArrow}}})},
	} {
		b, err := c.codec.Append([]byte("kept"), c.m)
		require.ErrorIs(t, err, lazily.ErrInvalid)
		require.ErrorContains(t, err, want)
		require.Equal(t, "kept", string(b))
	}
}

func TestDecodeErrorsSayWhereAndWhy(t *testing.T) {
	const ops = `{"Delta":{"base_epoch":1,"epoch":2,"ops":[`
	for input, want := range map[string]string{
		`{"Delta":{"epoch":2,"ops":[]}}`:                                     `byte 28: field "base_epoch" is missing`,
		`{"Delta":{"epoch":2.0}}`:                                            `byte 18: expected an integer from 0 to 18446744073709551615, found "2.0}}"`,
		ops + `{"CellSet":{"node":1,"payload":{"Inline":[1,2,256,4,5]}}}]}}`: `byte 88: expected an integer from 0 to 255, found "256,4,5]}}}]}}"`,
		ops + `{"CellSet":{"node":1,"payload":{"Inline":[1,2,03,4,5]}}}]}}`:  `byte 88: expected an integer from 0 to 255, found "03,4,5]}}}]}}"`,
		ops + `{"QueuePop":{"node":1}}]}}`:                                   `byte 42: op QueuePop is not supported`,
		`{"Delta":{"x":` + strings.Repeat("[", 1<<20):                        `byte 142: nesting is above the limit of 128`,
		"\ufeff{}": `byte 0: expected '{', found a byte-order mark`,
	} {
		_, err := lazily.JSON.Decode([]byte(input))
		require.EqualError(t, err, "lazily: json message, "+want)
	}

	_, err := lazily.Binary.Decode([]byte(encode(t, lazily.Postcard, snapshot(1))))
	require.ErrorContains(t, err, "the other layout")
	_, err = lazily.Postcard.Decode([]byte{2, 0})
	require.ErrorIs(t, err, lazily.ErrUnsupportedKind)
}

func testMarshal[T any](t *testing.T, v T, want string) {
	t.Helper()
	b, err := json.Marshal(v)
	require.NoError(t, err)
	require.Equal(t, want, string(b))
	var back T
	require.NoError(t, json.Unmarshal(b, &back))
	require.Equal(t, v, back)
}

func TestEachTypeWorksWithEncodingJSON(t *testing.T) {
	testMarshal(t, lazily.Snapshot{}, `{"epoch":0,"nodes":[],"edges":[],"roots":[]}`)
	testMarshal(t, &lazily.Delta{Epoch: 1<<64 - 1}, `{"base_epoch":0,"epoch":18446744073709551615,"ops":[]}`)
	testMarshal(t, []lazily.Op{lazily.CellSet(1, text("a"))}, `[{"CellSet":{"node":1,"payload":{"Inline":[97]}}}]`)
	testMarshal(t, lazily.Node{ID: 2, Value: lazily.Value{Opaque: true}}, `{"node":2,"type_tag":"","state":"Opaque"}`)
	testMarshal(t, lazily.Edge{Dependent: 2, Dependency: 1}, `{"dependent":2,"dependency":1}`)
	testMarshal(t, map[string]lazily.Value{"v": {}}, `{"v":{"Payload":[]}}`)
	testMarshal(t, lazily.BlobRef{Len: 1}, `{"offset":0,"len":1,"generation":0,"epoch":0,"checksum":0}`)
	testMarshal(t, lazily.ResyncRequest{FromEpoch: 3}, `{"from_epoch":3}`)
	testMarshal(t, lazily.OutboxAck{ThroughEpoch: 3}, `{"through_epoch":3}`)
	testMarshal(t, lazily.RemoteOp{Kind: lazily.TriggerEffect, Node: 1}, `{"kind":"TriggerEffect","node":1}`)
	testMarshal(t, lazily.Postcard, `"postcard"`)

	var kinds []lazily.OpKind
	require.NoError(t, json.Unmarshal([]byte(`["read","write","trigger_effect","Write"]`), &kinds))
	require.Equal(t, []lazily.OpKind{lazily.Read, lazily.Write, lazily.TriggerEffect, lazily.Write}, kinds)
}

func FuzzDecode(f *testing.F) {
	for _, v := range vectors.Load[messageVector](f, "lazily/messages.jsonl") {
		for _, seed := range [][]byte{[]byte(v.Input), []byte(v.JSON), v.Binary, v.Postcard} {
			f.Add(seed)
		}
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, codec := range codecs {
			m, err := codec.Decode(input)
			if err != nil {
				require.ErrorIs(t, err, lazily.ErrInvalid)
				continue
			}
			require.True(t, codec != lazily.JSON || json.Valid(input))
			again, err := codec.Decode([]byte(encode(t, codec, m)))
			require.NoError(t, err)
			require.Equal(t, m, again)
		}
	})
}

func BenchmarkCodec(b *testing.B) {
	rng := rand.NewChaCha8([32]byte{})
	set := func(ops, size int) lazily.Message {
		m := delta(1, 2)
		for id := range lazily.NodeID(ops) {
			payload := make([]byte, size)
			_, _ = rng.Read(payload)
			m.Delta.Ops = append(m.Delta.Ops, lazily.CellSet(id, lazily.Payload(payload)))
		}
		return m
	}
	for name, m := range map[string]lazily.Message{"100x8B": set(100, 8), "64KiB": set(1, 64<<10)} {
		for _, codec := range []lazily.Codec{lazily.JSON, lazily.Postcard} {
			wire := []byte(encode(b, codec, m))
			b.Run(name+"/"+codec.String()+"/encode", func(b *testing.B) {
				for b.Loop() {
					_, err := codec.Append(wire[:0], m)
					require.NoError(b, err)
				}
			})
			b.Run(name+"/"+codec.String()+"/decode", func(b *testing.B) {
				for b.Loop() {
					_, err := codec.Decode(wire)
					require.NoError(b, err)
				}
			})
		}
	}
}
