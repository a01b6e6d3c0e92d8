package lazily

import (
	"bytes"
	"encoding/json"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/vectors"
)

func payloadOf(f commandFrame, c Codec) []byte { return f.encode(c)[framing.PrefixLen:] }

// decodeFixture decodes a frame, and checks that we write the same bytes and that the compact form loses nothing.
func decodeFixture(t *testing.T, wire json.RawMessage) commandFrame {
	require.True(t, isCommandFrame(JSON, wire))
	f, err := decodeCommandFrame(JSON, wire)
	require.NoError(t, err)
	if isSkipped := f.submit == nil && f.receipts == nil; isSkipped {
		return f
	}

	var canonical bytes.Buffer
	require.NoError(t, json.Compact(&canonical, wire))
	require.Equal(t, canonical.String(), string(payloadOf(f, JSON)))
	compact, err := decodeCommandFrame(Postcard, payloadOf(f, Postcard))
	require.NoError(t, err)
	require.Equal(t, f, compact)
	return f
}

func TestConformanceCommands(t *testing.T) {
	type projection struct {
		Commands []struct {
			Status    string
			Terminal  bool
			ReceiptID string `json:"terminal_receipt_id"`
		}
	}
	type fixture struct {
		Frames []struct{ Wire json.RawMessage }
		Expect struct {
			Projection     projection
			BeforeConflict projection `json:"projection_before_conflict"`
			ConflictAfter  *int       `json:"conflict_after_frame_index"`
			TerminalAfter  *int       `json:"terminal_after_frame_index"`
			Ignored        []int      `json:"ignored_frame_indices"`
			RPC            struct {
				ResolvesAfter *int `json:"resolves_after_frame_index"`
			}
		}
	}
	vectors.Upstream(t, "lazily/upstream/message-passing/*.json", func(t *testing.T, v fixture) {
		var table callTable
		var c *call
		var endedAfter, conflictAfter *int
		for i, frame := range v.Frames {
			f := decodeFixture(t, frame.Wire)
			if f.submit != nil {
				require.Equal(t, f.submit.payloadHash, hashPayload(f.submit.payload.Payload))
				c = table.add(f.submit)
			}
			before := c.final
			if err := table.settle(f.receipts, false); err != nil {
				require.ErrorIs(t, err, ErrInvalid)
				conflictAfter = &i
			}
			if c.final != before {
				require.False(t, slices.Contains(v.Expect.Ignored, i))
				endedAfter = &i
			}
		}

		require.Equal(t, v.Expect.ConflictAfter, conflictAfter)
		for _, want := range []*int{v.Expect.TerminalAfter, v.Expect.RPC.ResolvesAfter} {
			if want != nil {
				require.Equal(t, want, endedAfter)
			}
		}
		want := append(v.Expect.Projection.Commands, v.Expect.BeforeConflict.Commands...)[0]
		require.Equal(t, want.Terminal, c.final.outcome.isFinal())
		require.Equal(t, want.ReceiptID, c.final.id)
		if want.Terminal {
			require.Equal(t, want.Status, outcomeNames[c.final.outcome])
		}
	})
}

func TestConformanceReceipts(t *testing.T) {
	type fixture struct {
		Wire       json.RawMessage
		Assertions struct {
			Count      int      `json:"receipt_count"`
			Generation uint64   `json:"current_generation"`
			Cause      string   `json:"causation_id"`
			Outcome    string   `json:"terminal_outcome"`
			Progress   []string `json:"nonterminal_outcomes"`
		}
	}
	vectors.Upstream(t, "lazily/upstream/receipts/*.json", func(t *testing.T, v fixture) {
		want := v.Assertions
		receipts := decodeFixture(t, v.Wire).receipts
		require.Len(t, receipts, want.Count)
		for _, r := range receipts {
			require.Equal(t, slices.Contains(want.Progress, outcomeNames[r.outcome]), !r.outcome.isFinal())
		}

		var table callTable
		c := table.add(&submit{id: want.Cause, generation: want.Generation})
		require.NoError(t, table.settle(receipts, false))
		require.Equal(t, want.Outcome, outcomeNames[c.final.outcome])
	})
}

func TestReceiptsThatDisagreeEndNoCall(t *testing.T) {
	var table callTable
	c := table.add(&submit{id: "c", generation: 2})
	applied := receipt{id: "1", causationID: "c", generation: 2, outcome: outcomeApplied}
	rejected := receipt{id: "2", causationID: "c", generation: 2, outcome: outcomeRejected}
	require.ErrorIs(t, table.settle([]receipt{applied, rejected}, false), ErrInvalid)
	select {
	case <-c.done:
		t.Error("the call has ended")
	default:
	}
}

func FuzzCommandFrame(f *testing.F) {
	for _, frame := range []commandFrame{
		{submit: &submit{id: "c", name: "go", generation: 3, payload: Payload([]byte("x")), requiredFeatures: []string{"f"}}},
		{receipts: []receipt{{id: "r", causationID: "c", outcome: outcomeRejected, reason: "no"}}},
	} {
		f.Add(payloadOf(frame, JSON))
		f.Add(payloadOf(frame, Postcard))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, c := range []Codec{JSON, Postcard} {
			if _, err := decodeWriteHead(c, input, minItemLimit); err != nil {
				require.ErrorIs(t, err, ErrInvalid)
			}
			if !isCommandFrame(c, input) {
				continue
			}
			frame, err := decodeCommandFrame(c, input)
			if err != nil {
				require.ErrorIs(t, err, ErrInvalid)
				continue
			}
			again, err := decodeCommandFrame(c, payloadOf(frame, c))
			require.NoError(t, err)
			require.Equal(t, payloadOf(frame, c), payloadOf(again, c))
		}
	})
}

func FuzzEdits(f *testing.F) {
	f.Add([]byte(`[{"key":"a/b","value":"é\n","old":[0,255]},{"node":5,"type_tag":"bool","value":[1]}]`))
	f.Fuzz(func(t *testing.T, input []byte) {
		edits, err := decodeEdits(input)
		if err != nil {
			require.ErrorIs(t, err, ErrInvalid)
			return
		}
		payload, err := encodeEdits(edits)
		require.NoError(t, err)
		again, err := decodeEdits(payload)
		require.NoError(t, err)
		require.Len(t, again, len(edits))
		for i, e := range edits {
			require.True(t, e.Value.equal(&again[i].Value))
			require.Equal(t, e.Old == nil, again[i].Old == nil)
		}
	})
}
