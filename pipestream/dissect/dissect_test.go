package dissect_test

import (
	"bytes"
	"encoding/json"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/dissect"
)

func requireLines(t *testing.T, want []json.RawMessage, got string) {
	require.Equal(t, len(want), strings.Count(got, "\n"))
	for i, line := range strings.SplitAfter(got, "\n")[:len(want)] {
		require.JSONEq(t, string(want[i]), line)
	}
}

func TestConformanceControl(t *testing.T) {
	vectors.Run(t, "pipestream/control.jsonl", func(t *testing.T, v struct {
		Hex    vectors.Hex
		Layers int
		Depth  int `json:"max_depth"`
		Frames []json.RawMessage
		Error  *pipestream.Code
	}) {
		var out strings.Builder
		err := dissect.Control(&out, bytes.NewReader(v.Hex), pipestream.Limits{Layer: v.Layers, MaxDepth: v.Depth})
		if v.Error != nil {
			require.ErrorIs(t, err, *v.Error)
			return
		}
		require.NoError(t, err)
		requireLines(t, v.Frames, out.String())
	})
}

func TestConformanceEntity(t *testing.T) {
	vectors.Run(t, "pipestream/entity.jsonl", func(t *testing.T, v struct {
		Streams []vectors.Hex
		Layers  int
		Headers []json.RawMessage
		Error   *pipestream.Code
	}) {
		limits := pipestream.Limits{Layer: v.Layers, MaxDepth: 7}
		switch {
		case v.Error == nil:
			var out strings.Builder
			for _, stream := range v.Streams {
				require.NoError(t, dissect.Entity(&out, bytes.NewReader(stream), limits))
			}
			requireLines(t, v.Headers, out.String())
		case len(v.Streams) == 1:
			require.ErrorIs(t, dissect.Entity(io.Discard, bytes.NewReader(v.Streams[0]), limits), *v.Error)
		default:
			t.Skip("the fault lies between streams")
		}
	})
}

func FuzzDissect(f *testing.F) {
	f.Add([]byte("\x50\x14\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x01\x80\x00\x00\x00\x02\x08\x01"))
	f.Add([]byte("\x00\x00\x00\x2b\x08\x01\x3a\x20" + strings.Repeat("s", 32) + "\x52\x05\x3d\x00\x00\xc0\x7fpayload"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		var out bytes.Buffer
		for _, describe := range []func(io.Writer, io.Reader, pipestream.Limits) error{dissect.Control, dissect.Entity} {
			if err := describe(&out, bytes.NewReader(stream), pipestream.Limits{Layer: 2, MaxDepth: 7}); err != nil {
				require.ErrorAs(t, err, new(*pipestream.Error))
			}
		}
		for line := range bytes.Lines(out.Bytes()) {
			require.True(t, json.Valid(line), "%s", line)
		}
	})
}
