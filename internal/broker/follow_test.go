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

var errOutage = errors.New("outage")

type fakeJetStream struct{ jetstream.JetStream }

func (fakeJetStream) Conn() *nats.Conn { return new(nats.Conn) }

// An endlessStream has a record of every number. Each of its consumers fails after two.
type endlessStream struct{ jetstream.Stream }

func (endlessStream) CreateConsumer(ctx context.Context, config jetstream.ConsumerConfig) (jetstream.Consumer, error) {
	return fakeConsumer{first: config.OptStartSeq}, ctx.Err()
}

type fakeConsumer struct {
	jetstream.Consumer
	first uint64
}

func (c fakeConsumer) Messages(...jetstream.PullMessagesOpt) (jetstream.MessagesContext, error) {
	return &fakeMessages{last: jetstream.SequencePair{Stream: c.first - 1}}, nil
}

type fakeMessages struct {
	jetstream.MessagesContext
	last jetstream.SequencePair
}

func (m *fakeMessages) Next(...jetstream.NextOpt) (jetstream.Msg, error) {
	if m.last.Consumer == 2 {
		return nil, errOutage
	}
	m.last.Consumer++
	m.last.Stream++
	return fakeMsg{sequence: m.last}, nil
}

func (*fakeMessages) Stop() {}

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
