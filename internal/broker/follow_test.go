package broker

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
)

type fakeJetStream struct{ jetstream.JetStream }

func (fakeJetStream) Conn() *nats.Conn { return new(nats.Conn) }

func (fakeJetStream) Stream(context.Context, string) (jetstream.Stream, error) {
	return endlessStream{}, nil
}

// An endlessStream has a record of every number. Each of its consumers loses the third.
type endlessStream struct{ jetstream.Stream }

func (endlessStream) CreateConsumer(ctx context.Context, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	return fakeConsumer{first: config.OptStartSeq}, ctx.Err()
}

func (endlessStream) DeleteConsumer(context.Context, string) error { return nil }

func (endlessStream) CachedInfo() *jetstream.StreamInfo {
	return &jetstream.StreamInfo{State: jetstream.StreamState{LastSeq: 1 << 62}}
}

func (endlessStream) GetMsg(context.Context, uint64, ...jetstream.GetMsgOpt) (*jetstream.RawStreamMsg, error) {
	return new(jetstream.RawStreamMsg), nil
}

func (fakeConsumer) CachedInfo() *jetstream.ConsumerInfo { return new(jetstream.ConsumerInfo) }

type fakeConsumer struct {
	jetstream.Consumer
	first uint64
}

func (c fakeConsumer) Consume(handle jetstream.MessageHandler, _ ...jetstream.PullConsumeOpt) (jetstream.ConsumeContext, error) {
	handle(fakeMsg{sequence: jetstream.SequencePair{Consumer: 1, Stream: c.first}})
	handle(fakeMsg{sequence: jetstream.SequencePair{Consumer: 2, Stream: c.first + 1}})
	handle(fakeMsg{sequence: jetstream.SequencePair{Consumer: 4, Stream: c.first + 3}})
	return fakeConsuming{}, nil
}

type fakeConsuming struct{ jetstream.ConsumeContext }

func (fakeConsuming) Stop() {}

type fakeMsg struct {
	jetstream.Msg
	sequence jetstream.SequencePair
}

func (m fakeMsg) Metadata() (*jetstream.MsgMetadata, error) {
	return &jetstream.MsgMetadata{Sequence: m.sequence}, nil
}

func (fakeMsg) Headers() nats.Header { return nil }

func (fakeMsg) Data() []byte { return []byte("record") }

func endlessLog() *Log {
	return &Log{Blobs: &Blobs{Broker: &Broker{JS: fakeJetStream{}}}, stream: endlessStream{}}
}

func TestFollowResumesAfterEachOutageUntilItsCallerFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		errEnough := errors.New("enough")
		var numbers []uint64
		err := endlessLog().Follow(t.Context(), func(number uint64, _ []byte) error {
			numbers = append(numbers, number)
			if number == 5 {
				return errEnough
			}
			return nil
		})
		require.Equal(t, errEnough, err)
		require.Equal(t, []uint64{1, 2, 3, 4, 5}, numbers)
	})
}

func TestFollowEndsWithTheCauseOfItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		errClosed := errors.New("closed")
		ctx, cancel := context.WithCancelCause(t.Context())
		defer cancel(nil)
		err := endlessLog().Follow(ctx, func(uint64, []byte) error {
			cancel(errClosed)
			return nil
		})
		require.Equal(t, errClosed, err)
	})
}
