package lazily_test

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

// visitWithCommands returns a peer that has advertised only the family's commands, and has had its Snapshot.
func visitWithCommands(t *testing.T, s *lazily.Server, id int) plain {
	p, _ := visit(t, s)
	t.Cleanup(func() { p.Close() })
	p.hear()
	p.say(fmt.Sprintf(`{"protocol_id":"lazily-ipc","protocol_major_version":1,"codec":"json","max_frame_size":1048576,`+
		`"peer_id":%d,"session_id":"default","features":["command-plane-v1"]}`, id))
	require.Contains(t, p.hear(), `{"Snapshot":`)
	return p
}

// submitOf returns a submit as a page would write it. Each pair of changes replaces a part of its text.
func submitOf(id, namespace, name, payload string, changes ...string) string {
	inline := strings.ReplaceAll(fmt.Sprintf("%d", []byte(payload)), " ", ",")
	frame := fmt.Sprintf(`{"CommandSubmit":{"command_id":%q,"causation_id":%[1]q,"source":"page","target":"",`+
		`"namespace":%q,"name":%q,"authority_generation":42,"idempotency_key":"","deadline_ms":0,`+
		`"policy":{"dedupe":"same_command_id","supersede":false,"cancel_on_preempt":false},`+
		`"payload_type":"","payload_hash":"","payload":{"Inline":%s},"required_features":[]}}`, id, namespace, name, inline)
	return strings.NewReplacer(changes...).Replace(frame)
}

// verdict reads a receipt, and returns its cause, its outcome and the code of its reason.
func (p plain) verdict() string {
	var frame struct {
		CausalReceipts struct {
			Receipts []struct {
				Cause           string `json:"causation_id"`
				Generation      int
				Outcome, Reason string
			}
		}
	}
	text := p.hear()
	require.NoError(p.t, json.Unmarshal([]byte(text), &frame))
	require.Len(p.t, frame.CausalReceipts.Receipts, 1, text)

	r := frame.CausalReceipts.Receipts[0]
	require.Equal(p.t, 42, r.Generation)
	code, _, _ := strings.Cut(r.Reason, ":")
	return strings.TrimSpace(r.Cause + " " + r.Outcome + " " + code)
}

func TestCommandsOnTheWire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := newGate()
		s := newServer(t, newState("a"), lazily.Options{Authorize: commander("ann"), OnCommand: g.onCommand})
		p := visitWithCommands(t, s, 1)

		p.say(`{"CommandCancel":{"command_id":"x"}}`, submitOf("e", "triwire", "edit", `[{"node":1,"value":"b","old":[97]}]`))
		p.expect(setTo(7, 'b'))
		require.Equal(t, "e applied", p.verdict())

		byKey := []string{`"idempotency_key":""`, `"idempotency_key":"k"`, "same_command_id", "same_idempotency_key"}
		for _, step := range []struct {
			submit, verdict string
			runs            int64
		}{
			{submitOf("e", "triwire", "edit", `[{"node":1,"value":"b","old":[97]}]`), "e applied", 0},
			{submitOf("f", "triwire", "edit", `[{"node":1,"value":"c","old":"a"}]`), "f rejected conflict", 0},
			{submitOf("f", "triwire", "edit", `[{"node":1,"value":"c","olde":"a"}]`), "f rejected invalid", 0},
			{submitOf("f", "triwire", "edit", `[{"value":"c"}]`), "f rejected invalid", 0},
			{submitOf("f", "triwire", "later", ""), "f rejected unsupported", 0},
			{submitOf("1", "", "go", "x"), "1 applied", 1},
			{submitOf("1", "", "go", "x", "same_command_id", "none"), "1 applied", 1},
			{submitOf("1", "", "go", "another payload"), "1 applied", 2},
			{submitOf("2", "", "go", "x", byKey...), "2 applied", 3},
			{submitOf("3", "", "go", "y", byKey...), "3 applied", 3},
			{submitOf("4", "", "go", "x", `"target":""`, `"target":"again:"`), "4 rejected unknown", 3},
			{submitOf("5", "", "go", "x", `"payload_hash":""`, `"payload_hash":"sha256:00"`), "5 rejected invalid", 3},
			{submitOf("6", "", "go", "x", `features":[]`, `features":["command-events"]`), "6 rejected unsupported", 3},
			{submitOf("7", "", "slow", "", `"deadline_ms":0`, `"deadline_ms":5000`), "7 rejected refused", 4},
		} {
			p.say(step.submit)
			require.Equal(t, step.verdict, p.verdict())
			require.Equal(t, step.runs, g.runs.Load(), step.verdict)
		}
	})
}

func TestGuessingAnIDNeitherReadsNorBlocksAnOutcome(t *testing.T) {
	grants := []lazily.Grants{{}, {Commands: true, Identity: "ann"}, {Commands: true, Identity: "bob"}, {Commands: true}}
	var senders []string
	s := newServer(t, newState(), lazily.Options{
		Authorize: func(_ context.Context, p *lazily.Peer) (lazily.Grants, error) { return grants[p.ID], nil },
		OnCommand: func(ctx context.Context, _ lazily.Command) error {
			senders = append(senders, lazily.Identity(ctx))
			return nil
		},
	})

	for _, id := range []int{0, 1, 2, 3, 0, 1} {
		p := visitWithCommands(t, s, id)
		p.say(submitOf("1", "", "go", ""))
		want := "1 applied"
		if id == 0 {
			want = "1 rejected denied"
		}
		require.Equal(t, want, p.verdict())
	}
	require.Equal(t, []string{"ann", "bob", ""}, senders)
}

func TestOnlyTheHeadOfAFrameIsDecodedWithoutAGrant(t *testing.T) {
	for _, codec := range []lazily.Codec{lazily.JSON, lazily.Postcard} {
		s := lazily.NewServer(newState("a"), &lazily.Options{Codec: codec})
		r := connect(t, inMemory(s), lazily.Options{Codec: codec})
		ctx := bounded(t)

		require.NoError(t, r.Write(ctx, make([]lazily.Node, 10_000)...))
		require.ErrorIs(t, r.Call(ctx, lazily.Command{Name: "go", Payload: make([]byte, 1<<16)}), lazily.ErrDenied)
		require.EqualValues(t, 1, s.Stats().Refusals)
		require.EqualValues(t, 1, r.Stats().Connects)
		require.NoError(t, s.Close())
	}
}

func TestAPeerThatReadsNoReceiptsIsNotReadEither(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer(t, newState(), lazily.Options{Authorize: commander(""), OnCommand: newGate().onCommand, BacklogBytes: 1 << 16})
		p := visitWithCommands(t, s, 1)
		require.NoError(t, p.SetWriteDeadline(time.Now().Add(time.Second)))

		sent := 0
		for err := error(nil); err == nil && sent < 5000; sent++ {
			_, err = p.Write(framed(submitOf(fmt.Sprint(sent), "", "go", "")))
		}
		require.Less(t, sent, 1000)
	})
}
