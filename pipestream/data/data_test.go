package data_test

import (
	"bytes"
	"context"
	"encoding/hex"
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	datav1 "github.com/triwire/triwire/proto/pipestream/data/v1"
)

func messages() []proto.Message {
	return []proto.Message{
		data.Bag(&data.Blob{Filename: new("a"), Content: &datav1.Blob_Data{Data: []byte{1}}}),
		Must(data.Chunk("a", "b", 0)),
		&data.Parsed{Fields: map[string]*structpb.Value{"n": structpb.NewBoolValue(true)}},
		durationpb.New(5),
	}
}

func TestEachLayerCrossesAConnection(t *testing.T) {
	doc := data.DocOf(&pipestream.Entity{ID: pipestream.ID{Entity: 1}, Header: pipestream.Header{DocID: "d", Owner: &pipestream.Ownership{OwnerID: "o", Scopes: []string{"s"}}}})
	for layer, want := range messages() {
		conn := Connect(t, pipestream.HandlerFunc(func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
			m := want.ProtoReflect().New().Interface()
			if err := data.Read(e.Header, e.Body, m, 0); err != nil || !proto.Equal(doc, data.DocOf(e)) {
				return err
			}
			return data.Write(w, m)
		}), nil)
		h, payload, err := data.Marshal(data.HeaderOf(doc), want)
		require.NoError(t, err)
		var result bytes.Buffer
		h = Must(conn.Process(Context(t), &result, h, bytes.NewReader(payload)))
		require.EqualValues(t, layer, h.Layer)

		for other, m := range messages() {
			err := data.Read(h, bytes.NewReader(result.Bytes()), m, 0)
			if other == layer {
				require.True(t, err == nil && proto.Equal(want, m))
			} else {
				require.ErrorIs(t, err, pipestream.CodeEntityInvalid)
			}
		}
		require.ErrorIs(t, data.Read(h, &result, want, 2), pipestream.CodeEntityTooLarge)
	}
}

func TestFieldNumbers(t *testing.T) {
	var wire []string
	for _, m := range messages()[:3] {
		if s, ok := m.(*data.Semantic); ok {
			s.ChunkingStrategy = nil
		}
		_, payload, _ := data.Marshal(pipestream.Header{}, m)
		wire = append(wire, hex.EncodeToString(payload))
	}
	require.Equal(t, []string{"12080a063201611a0101", "0a100a0361233010001a070a016220002801", "12070a016e12022001"}, wire)
}

func TestReadRefusesWhatIsNotTheMessage(t *testing.T) {
	require.ErrorIs(t, data.Read(pipestream.Header{}, strings.NewReader(""), new(data.BlobBag), 0), pipestream.CodeEntityInvalid, "raw bytes")
	h, payload, _ := data.Marshal(pipestream.Header{}, durationpb.New(5))
	require.ErrorContains(t, data.Read(h, bytes.NewReader(payload), new(structpb.Value), 0), "is not a google.protobuf.Value")
	require.ErrorIs(t, data.Read(h, strings.NewReader("\xff"), new(anypb.Any), 0), pipestream.CodeEntityInvalid)
	var envelope anypb.Any
	require.NoError(t, data.Read(h, bytes.NewReader(payload), &envelope, 0))
	require.True(t, envelope.MessageIs(new(durationpb.Duration)))
}

func TestChunksTileTheText(t *testing.T) {
	rng, pieces := rand.New(rand.NewPCG(1, 1)), []string{"a", "é", "😀", "word", " ", "\n", "\n\n"}
	for range 300 {
		var b strings.Builder
		for range rng.IntN(100) {
			b.WriteString(pieces[rng.IntN(len(pieces))])
		}
		runes, size, end := []rune(b.String()), 1+rng.IntN(30), int32(0)
		for i, chunk := range Must(data.Chunk("id", b.String(), size)).Chunks {
			info := chunk.EmbeddingInfo
			require.Equal(t, []any{int64(i), end}, []any{chunk.GetChunkNumber(), info.GetOriginalCharStartOffset()})
			require.Equal(t, string(runes[end:info.GetOriginalCharEndOffset()]), info.GetTextContent())
			require.LessOrEqual(t, int(info.GetOriginalCharEndOffset()-end), size)
			end = info.GetOriginalCharEndOffset()
		}
		require.Len(t, runes, int(end))
	}
	_, err := data.Chunk("id", "caf\xe9", 0)
	require.ErrorIs(t, err, pipestream.CodeEntityInvalid)
}

func FuzzChunk(f *testing.F) {
	f.Add("one é\n\ntwo 😀 three", byte(4))
	f.Fuzz(func(t *testing.T, text string, size byte) {
		semantic, err := data.Chunk("id", text, int(size))
		if require.Equal(t, utf8.ValidString(text), err == nil); err != nil {
			return
		}
		var joined strings.Builder
		for _, chunk := range semantic.Chunks {
			joined.WriteString(chunk.EmbeddingInfo.GetTextContent())
		}
		require.Equal(t, text, joined.String())
	})
}
