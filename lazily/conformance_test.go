package lazily_test

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/vectors"
	"github.com/triwire/triwire/lazily"
)

func decode(t testing.TB, text string) lazily.Message {
	t.Helper()
	m, err := lazily.JSON.Decode([]byte(text))
	require.NoError(t, err)
	return m
}

func encode(t testing.TB, c lazily.Codec, m lazily.Message) string {
	t.Helper()
	b, err := c.Append(nil, m)
	require.NoError(t, err)
	return string(b)
}

type messageVector struct {
	Input, JSON string
	Binary      vectors.Hex `json:"binary_derived"`
	Postcard    vectors.Hex `json:"postcard_derived"`
}

func TestConformanceMessages(t *testing.T) {
	vectors.Run(t, "lazily/messages.jsonl", func(t *testing.T, v messageVector) {
		if v.Input == "" {
			v.Input = v.JSON
		}
		m := decode(t, v.Input)
		require.Equal(t, v.JSON, encode(t, lazily.JSON, m))

		for codec, want := range map[lazily.Codec][]byte{lazily.Binary: v.Binary, lazily.Postcard: v.Postcard} {
			if want != nil {
				require.Equal(t, string(want), encode(t, codec, m), codec)
				got, err := codec.Decode(want)
				require.NoError(t, err, codec)
				require.Equal(t, m, got, codec)
			}
		}

		var std lazily.Message
		require.NoError(t, json.Unmarshal([]byte(v.Input), &std))
		require.Equal(t, m, std)
		text, err := json.Marshal(m)
		require.NoError(t, err)
		require.Equal(t, m, decode(t, string(text)))
	})
}

type rejectVector struct {
	Codec    lazily.Codec
	Input    string
	InputHex vectors.Hex `json:"input_hex"`
}

func TestConformanceRejects(t *testing.T) {
	vectors.Run(t, "lazily/rejects.jsonl", func(t *testing.T, v rejectVector) {
		input := append([]byte(v.Input), v.InputHex...)
		_, err := v.Codec.Decode(input)
		var fault *lazily.DecodeError
		require.ErrorAs(t, err, &fault)
		require.ErrorIs(t, err, lazily.ErrInvalid)
		require.LessOrEqual(t, fault.Offset, len(input))
		if v.Codec == lazily.JSON {
			require.Error(t, json.Unmarshal(input, new(lazily.Message)))
		}
	})
}

func TestConformanceReplay(t *testing.T) {
	vectors.Run(t, "lazily/replay.jsonl", func(t *testing.T, v struct {
		Messages  []string
		Final     string
		Discarded int
		Awaiting  bool `json:"awaiting_snapshot"`
	}) {
		r := lazily.NewReceiver(nil)
		discarded := 0
		for _, text := range v.Messages {
			m := decode(t, text)
			step, err := r.Apply(m)
			require.NoError(t, err)
			if m.Delta != nil && !step.Applied {
				discarded++
			}
		}
		require.Equal(t, v.Final, encode(t, lazily.JSON, lazily.Message{Snapshot: r.Snapshot()}))
		require.Equal(t, v.Discarded, discarded)
		require.Equal(t, v.Awaiting, r.Waiting())
	})
}
