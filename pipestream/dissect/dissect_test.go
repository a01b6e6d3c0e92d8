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
