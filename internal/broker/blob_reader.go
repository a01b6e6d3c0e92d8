package broker

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/backoff"
)

// ErrMissing is the error of reading an object that has been deleted or has expired.
var ErrMissing = errors.New("its object is not in the Object Store")

// Open returns a reader of an object. If the object's digest is wrong, the
// reader gives an error in place of io.EOF.
func (b *Blobs) Open(ctx context.Context, name string) io.Reader {
	return &blobReader{blobs: b, ctx: ctx, name: name, digest: sha256.New()}
}

// A blobReader fetches an object's description and then its chunks, each when it is needed.
type blobReader struct {
	blobs *Blobs
	ctx   context.Context
	name  string

	info       *jetstream.ObjectInfo // nil until it is fetched
	chunksRead uint32
	lastSeq    uint64    // the sequence of the latest chunk
	unread     []byte    // the rest of the latest chunk
	digest     hash.Hash // of all chunks so far
}

func (r *blobReader) Read(p []byte) (int, error) {
	for len(r.unread) == 0 {
		if err := r.advance(); err != nil {
			return 0, err
		}
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

// advance fetches the object's next message. After the last, it checks the digest and returns io.EOF.
func (r *blobReader) advance() error {
	if r.info == nil {
		return r.fetchInfo()
	}
	if r.chunksRead < r.info.Chunks {
		return r.fetchChunk()
	}
	if jetstream.GetObjectDigestValue(r.digest) != r.info.Digest {
		return fmt.Errorf("the object %s: %w", r.name, jetstream.ErrDigestMismatch)
	}
	return io.EOF
}

func (r *blobReader) fetchInfo() error {
	if !validName.MatchString(r.name) {
		// A name with a wildcard would read other objects.
		return ErrMissing
	}
	meta, err := r.blobs.nextMessage(r.ctx, r.blobs.metaSubject(r.name), 0)
	if err != nil {
		return err
	}
	r.info = new(jetstream.ObjectInfo)
	return json.Unmarshal(meta.Data, r.info)
}

func (r *blobReader) fetchChunk() error {
	chunk, err := r.blobs.nextMessage(r.ctx, r.blobs.chunkSubject(r.name), r.lastSeq)
	if err != nil {
		return err
	}
	r.chunksRead++
	r.lastSeq = chunk.Sequence
	r.unread = chunk.Data
	r.digest.Write(chunk.Data)
	return nil
}

// nextMessage returns the first message on a subject whose sequence is above after.
//
// Any replica may answer, and one may be behind. So nextMessage asks again while
// the message is not found. It returns ErrMissing only once the leader says that
// the subject is empty, or after taskTimeout.
func (b *Blobs) nextMessage(ctx context.Context, subject string, after uint64) (*jetstream.RawStreamMsg, error) {
	const missesBeforeAskingLeader = 3
	waits := backoff.Backoff{Min: 2 * time.Millisecond, Max: 200 * time.Millisecond}
	deadline := time.Now().Add(taskTimeout)

	for misses := 1; ; misses++ {
		var msg *jetstream.RawStreamMsg
		err := b.Retry(ctx, func(ctx context.Context) (err error) {
			msg, err = b.stream.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(subject))
			return err
		})
		if !errors.Is(err, jetstream.ErrMsgNotFound) {
			return msg, err
		}

		if misses > missesBeforeAskingLeader {
			state, err := b.Info(ctx, b.stream, subject)
			if err != nil {
				return nil, err
			}
			if len(state.Subjects) == 0 || time.Now().After(deadline) {
				return nil, ErrMissing
			}
		}
		if err := waits.Wait(ctx); err != nil {
			return nil, err
		}
	}
}
