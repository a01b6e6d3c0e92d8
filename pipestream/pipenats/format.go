package pipenats

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"io"

	"github.com/nats-io/nats.go"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/spool"
)

// A message has three pieces:
//
//	length  of the head, in 4 big-endian bytes
//	head    a job or an outcome, as JSON
//	body    the payload or the result
//
// If that is too large for one NATS message, all three are in an object that the message names.

// pack returns the message for a head and a body. If it needs an object, that gets objectName.
func (q *Queue) pack(ctx context.Context, subject, objectName string, head []byte, body *io.SectionReader) (*nats.Msg, error) {
	start := binary.BigEndian.AppendUint32(nil, uint32(len(head)))
	start = append(start, head...)
	// The body gets a reader of its own, since a job that is lost is packed again.
	content := io.MultiReader(bytes.NewReader(start), io.NewSectionReader(body, 0, body.Size()))
	size := int64(len(start)) + body.Size()
	return q.blobs.Pack(ctx, subject, objectName, content, size)
}

// readHead reads the head of a message, and leaves r at the body.
func readHead[T job | outcome](r io.Reader) (T, error) {
	var head T
	var length uint32
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return head, err
	}
	// The buffer grows with the bytes that are there, whatever the length says.
	text, err := io.ReadAll(io.LimitReader(r, int64(length)))
	if err != nil {
		return head, err
	}
	err = json.Unmarshal(text, &head)
	return head, err
}

// unpackEntity returns the entity in a job's message. Its Body reads from payload, which this fills.
func (q *Queue) unpackEntity(ctx context.Context, header nats.Header, data []byte, payload *spool.Buffer) (*pipestream.Entity, error) {
	r := q.blobs.Unpack(ctx, header, data)
	j, err := readHead[job](r)
	if err != nil {
		return nil, err
	}
	if _, err := io.Copy(payload, r); err != nil {
		return nil, err
	}
	return j.entity(payload.Reader())
}
