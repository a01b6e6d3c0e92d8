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

// share returns m for the audience that may read these nodes. It does no work yet.
func (e *encoder) share(m Message, read NodeSet) *encodedMessage {
	return &encodedMessage{encoder: e, read: read, source: m}
}

// An encodedMessage is one Snapshot or Delta for one audience. The first goroutine to send
// it does the filtering and encoding for all, so the Producer does neither.
// It is safe for concurrent use.
type encodedMessage struct {
	encoder *encoder
	read    NodeSet

	filterOnce sync.Once
	source     Message // This is dropped once it is filtered, since it may be a whole graph.
	filtered   Message

	encodeOnce sync.Once
	encoded    []byte
	encodeErr  error
}

// message returns what the audience may read of the message.
func (e *encodedMessage) message() Message {
	e.filterOnce.Do(func() {
		m := Grants{Read: e.read}.Filter(e.source)
		if e.encoder.codec == Binary {
			m = m.withoutKeys() // This codec has no place for them.
		}
		e.filtered = m
		e.source = Message{}
	})
	return e.filtered
}

// frame returns the encoding of the filtered message, which must not be modified.
func (e *encodedMessage) frame() ([]byte, error) {
	e.encodeOnce.Do(func() {
		e.encoded, e.encodeErr = e.encoder.encode(e.message())
	})
	return e.encoded, e.encodeErr
}
