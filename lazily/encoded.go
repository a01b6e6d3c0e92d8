package lazily

import (
	"sync"
	"sync/atomic"
)

// An encoder makes a Server's frames, and counts them. It is safe for concurrent use.
type encoder struct {
	codec     Codec
	encodings atomic.Int64
}

// encode returns m as a frame, with its length prefix.
func (e *encoder) encode(m Message) ([]byte, error) {
	e.encodings.Add(1)
	return encodeFrame(e.codec, m)
}

// share returns a message for the peers of an audience, who may read all of it. It does no work yet.
func (e *encoder) share(m Message, producerEpoch uint64) *encodedMessage {
	return &encodedMessage{encoder: e, producerEpoch: producerEpoch, content: m}
}

// shareOps is share for a Delta of ops that were routed.
func (e *encoder) shareOps(baseEpoch, epoch uint64, ops []*Op, producerEpoch uint64) *encodedMessage {
	shared := e.share(Message{Delta: &Delta{BaseEpoch: baseEpoch, Epoch: epoch}}, producerEpoch)
	shared.ops = ops
	return shared
}

// An encodedMessage is one Snapshot or Delta for one audience. The first goroutine to send
// it does the assembling and encoding for all, so the Producer does neither.
// It is safe for concurrent use.
type encodedMessage struct {
	encoder *encoder
	// producerEpoch is the message's epoch as the Producer counts, which its audience may not.
	producerEpoch uint64

	assembleOnce sync.Once
	content      Message
	ops          []*Op // These have yet to be put in the Delta of content.

	encodeOnce sync.Once
	encoded    []byte
	encodeErr  error
}

// message returns the message as its audience gets it.
func (e *encodedMessage) message() Message {
	e.assembleOnce.Do(func() {
		if len(e.ops) > 0 {
			ops := make([]Op, len(e.ops))
			for i, op := range e.ops {
				ops[i] = *op
			}
			e.content.Delta.Ops = ops
			e.ops = nil
		}
		if e.encoder.codec == Binary {
			e.content = e.content.withoutKeys() // This codec has no place for them.
		}
	})
	return e.content
}

// frame returns the encoding of the message, which must not be modified.
func (e *encodedMessage) frame() ([]byte, error) {
	e.encodeOnce.Do(func() {
		e.encoded, e.encodeErr = e.encoder.encode(e.message())
	})
	return e.encoded, e.encodeErr
}
