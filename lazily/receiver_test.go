package lazily_test

import (
	"bytes"
	"encoding/binary"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func apply(t *testing.T, r *lazily.Receiver, m lazily.Message) lazily.Step {
	t.Helper()
	step, err := r.Apply(m)
	require.NoError(t, err)
	return step
}

// receiverAt returns a Receiver whose graph is node 1, with the value "a".
func receiverAt(t *testing.T, epoch uint64, opts *lazily.ReceiverOptions) *lazily.Receiver {
	r := lazily.NewReceiver(opts)
	apply(t, r, snapshot(epoch))
	return r
}

func snapshot(epoch uint64) lazily.Message {
	return lazily.Message{Snapshot: &lazily.Snapshot{Epoch: epoch, Nodes: []lazily.Node{{ID: 1, Value: text("a")}}}}
}

func delta(base, epoch uint64, ops ...lazily.Op) lazily.Message {
	return lazily.Message{Delta: &lazily.Delta{BaseEpoch: base, Epoch: epoch, Ops: ops}}
}

func text(s string) lazily.Value { return lazily.Payload([]byte(s)) }

func request(from uint64) lazily.Step {
	return lazily.Step{Reply: &lazily.Message{ResyncRequest: &lazily.ResyncRequest{FromEpoch: from}}}
}

func TestGapAsksOncePerWait(t *testing.T) {
	r := lazily.NewReceiver(nil)
	require.Equal(t, request(0), apply(t, r, delta(0, 1)), "no Snapshot yet")
	require.Zero(t, apply(t, r, delta(1, 2)))

	for _, gap := range []lazily.Message{delta(12, 13), delta(9, 10), delta(10, 12), delta(10, 10)} {
		require.Equal(t, lazily.Step{Applied: true}, apply(t, r, snapshot(10)))
		require.False(t, r.Waiting())
		require.Equal(t, request(10), apply(t, r, gap))
		require.Zero(t, apply(t, r, delta(10, 11)), "it may be from another history")
		require.True(t, r.Waiting())
		require.EqualValues(t, 10, r.Epoch())
	}
}

func TestEpochDoesNotWrap(t *testing.T) {
	require.Equal(t, request(1<<64-1), apply(t, receiverAt(t, 1<<64-1, nil), delta(1<<64-1, 0)))
}

func TestInvalidDeltaChangesNothing(t *testing.T) {
	r := receiverAt(t, 1, nil)
	_, err := r.Apply(delta(1, 2, lazily.CellSet(1, text("b")), lazily.Op{}))
	require.ErrorIs(t, err, lazily.ErrInvalid)
	require.Equal(t, snapshot(1).Snapshot, r.Snapshot())
}

func TestStaleMark(t *testing.T) {
	r := receiverAt(t, 1, nil)
	apply(t, r, delta(1, 2, lazily.Invalidate(1), lazily.Invalidate(9)))
	n, ok := r.Node(1)
	require.True(t, ok)
	require.Equal(t, text("a"), n.Value)
	require.True(t, r.Stale(1))
	require.False(t, r.Stale(9))

	apply(t, r, delta(2, 3, lazily.SlotValue(1, text("b"))))
	require.False(t, r.Stale(1))
}

func TestReceiverSharesNothingWithMessages(t *testing.T) {
	r := receiverAt(t, 1, nil)
	before, v := r.Snapshot(), text("b")
	apply(t, r, delta(1, 2, lazily.CellSet(1, v)))
	v.Payload[0] = 'x'
	require.Equal(t, text("b"), r.Snapshot().Nodes[0].Value)
	require.Equal(t, snapshot(1).Snapshot, before)
}

func TestLenient(t *testing.T) {
	ack := func(epoch uint64) lazily.Step {
		return lazily.Step{Applied: true, Reply: &lazily.Message{OutboxAck: &lazily.OutboxAck{ThroughEpoch: epoch}}}
	}
	r := lazily.NewReceiver(&lazily.ReceiverOptions{Lenient: true})
	require.Equal(t, ack(3), apply(t, r, delta(0, 3)), "no Snapshot, and several epochs")
	require.Zero(t, apply(t, r, delta(0, 3)), "sent again")
	require.Zero(t, apply(t, r, delta(3, 3)))
	require.Equal(t, request(3), apply(t, r, delta(4, 5)))
	require.Zero(t, apply(t, r, delta(5, 6)))
	require.Equal(t, ack(4), apply(t, r, delta(3, 4)), "the missing one turns up")
	require.False(t, r.Waiting())
}

func frames(messages ...string) *bytes.Buffer {
	var b []byte
	for _, m := range messages {
		b = append(binary.LittleEndian.AppendUint32(b, uint32(len(m))), m...)
	}
	return bytes.NewBuffer(b)
}

func TestNextCopesWithNewerPeers(t *testing.T) {
	src := lazily.NewReader(frames(
		`{"CrdtSync":{"ops":[]}}`,
		`{"OutboxAck":{"through_epoch":1}}`,
		`{"Delta":{"base_epoch":1,"epoch":2,"ops":[{"QueuePop":{"node":1}}]}}`,
		encode(t, lazily.JSON, delta(2, 3)),
		encode(t, lazily.JSON, snapshot(3)),
	), nil)
	var back bytes.Buffer
	r := receiverAt(t, 1, nil)

	m, err := r.Next(t.Context(), src, lazily.NewWriter(&back, nil))
	require.NoError(t, err)
	require.Equal(t, snapshot(3), m)
	require.Equal(t, frames(`{"ResyncRequest":{"from_epoch":1}}`).String(), back.String())

	_, err = r.Next(t.Context(), src, nil)
	require.Equal(t, io.EOF, err)
}
