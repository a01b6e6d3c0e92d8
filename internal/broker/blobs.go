package broker

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/internal/bufpool"
)

// Blobs is a bucket of the Object Store, in which each name is written once.
//
// It keeps to the Object Store's layout, and moves the chunks itself. The client library
// cannot resume a transfer when a stream changes its leader, or give one object a TTL.
type Blobs struct {
	*Broker
	bucket string
	stream jetstream.Stream
}

// ErrMissing is the error of reading an object that has been deleted or has expired.
var ErrMissing = errors.New("its object is not in the Object Store")

const (
	headerObject = "Triwire-Object"
	// headerRoom is left in each message for its headers.
	headerRoom = 512
	maxChunk   = 512 << 10
)

// Blobs returns a bucket, and creates it if need be. Its objects expire after maxAge, unless that is 0.
func (b *Broker) Blobs(ctx context.Context, bucket string, maxAge time.Duration) (*Blobs, error) {
	stream, err := b.Stream(ctx, jetstream.StreamConfig{
		Name: "OBJ_" + bucket, Subjects: []string{"$O." + bucket + ".C.>", "$O." + bucket + ".M.>"},
		MaxAge: maxAge, AllowRollup: true, AllowDirect: true, AllowMsgTTL: true,
	})
	return &Blobs{b, bucket, stream}, err
}

func (b *Blobs) chunks(name string) string { return "$O." + b.bucket + ".C." + name }

func (b *Blobs) meta(name string) string {
	return "$O." + b.bucket + ".M." + base64.URLEncoding.EncodeToString([]byte(name))
}

func (b *Broker) room() int64 { return max(b.JS.Conn().MaxPayload()-headerRoom, 1) }

// Pack returns a message that has size bytes of src, or if they do not fit, stands for an object with that name.
func (b *Blobs) Pack(ctx context.Context, subject, name string, src io.Reader, size int64, opts ...jetstream.PublishOpt) (*nats.Msg, error) {
	msg := nats.NewMsg(subject)
	if size > b.room() {
		msg.Header.Set(headerObject, name)
		return msg, b.Put(ctx, name, src, size, opts...)
	}
	msg.Data = make([]byte, size)
	_, err := io.ReadFull(src, msg.Data)
	return msg, err
}

// Unpack reads what was packed.
func (b *Blobs) Unpack(ctx context.Context, header nats.Header, data []byte) io.Reader {
	if name := header.Get(headerObject); name != "" {
		return b.Open(ctx, name)
	}
	return bytes.NewReader(data)
}

// Release deletes the object that a message stands for, if it has one.
func (b *Blobs) Release(ctx context.Context, header nats.Header) {
	if name := header.Get(headerObject); name != "" {
		b.Delete(ctx, name)
	}
}

// Put stores size bytes of src, or nothing.
func (b *Blobs) Put(ctx context.Context, name string, src io.Reader, size int64, opts ...jetstream.PublishOpt) (err error) {
	defer func() {
		if err != nil {
			b.Delete(ctx, name)
		}
	}()
	chunkSize, digest := min(b.room(), maxChunk), sha256.New()
	info := jetstream.ObjectInfo{Bucket: b.bucket, NUID: name, Size: uint64(size), ObjectMeta: jetstream.ObjectMeta{Name: name}}
	buffer := bufpool.Get(int(min(chunkSize, size)))
	defer buffer.Release()
	var last uint64
	for left := size; left > 0; left -= chunkSize {
		chunk := nats.NewMsg(b.chunks(name))
		chunk.Data = buffer.B[:min(left, chunkSize)]
		if _, err := io.ReadFull(src, chunk.Data); err != nil {
			return err
		}
		digest.Write(chunk.Data)
		if last, err = b.Swap(ctx, b.stream, chunk, last, opts...); err != nil {
			return err
		}
		info.Chunks++
	}
	info.Digest = jetstream.GetObjectDigestValue(digest)
	meta := nats.NewMsg(b.meta(name))
	if meta.Data, err = json.Marshal(info); err == nil {
		_, err = b.Swap(ctx, b.stream, meta, 0, opts...)
	}
	return err
}

// Open returns a reader that gives an error in place of io.EOF if the object's digest is wrong.
func (b *Blobs) Open(ctx context.Context, name string) io.Reader {
	return &blobReader{blobs: b, ctx: ctx, name: name, digest: sha256.New()}
}

type blobReader struct {
	blobs  *Blobs
	ctx    context.Context
	name   string
	info   *jetstream.ObjectInfo
	digest hash.Hash
	last   uint64
	unread []byte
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

func (r *blobReader) advance() error {
	switch {
	case r.info == nil:
		if !validName.MatchString(r.name) {
			return ErrMissing
		}
		meta, err := r.blobs.next(r.ctx, r.blobs.meta(r.name), 0)
		if err == nil {
			r.info = new(jetstream.ObjectInfo)
			err = json.Unmarshal(meta.Data, r.info)
		}
		return err
	case r.info.Chunks > 0:
		chunk, err := r.blobs.next(r.ctx, r.blobs.chunks(r.name), r.last)
		if err == nil {
			r.digest.Write(chunk.Data)
			r.unread, r.last, r.info.Chunks = chunk.Data, chunk.Sequence, r.info.Chunks-1
		}
		return err
	case jetstream.GetObjectDigestValue(r.digest) != r.info.Digest:
		return fmt.Errorf("the object %s: %w", r.name, jetstream.ErrDigestMismatch)
	}
	return io.EOF
}

// next asks any replica. One may be behind, so only the leader's word says that a message is not there.
func (b *Blobs) next(ctx context.Context, subject string, after uint64) (msg *jetstream.RawStreamMsg, _ error) {
	waits := backoff.Backoff{Min: 2 * time.Millisecond, Max: 200 * time.Millisecond}
	for deadline, tries := time.Now().Add(patience), 1; ; tries++ {
		err := b.Retry(ctx, func(ctx context.Context) (err error) {
			msg, err = b.stream.GetMsg(ctx, after+1, jetstream.WithGetMsgSubject(subject))
			return err
		})
		if !errors.Is(err, jetstream.ErrMsgNotFound) {
			return msg, err
		}
		if tries > 3 {
			if state, err := b.Info(ctx, b.stream, subject); err != nil {
				return nil, err
			} else if len(state.Subjects) == 0 || time.Now().After(deadline) {
				return nil, ErrMissing
			}
		}
		if err := waits.Wait(ctx); err != nil {
			return nil, err
		}
	}
}

// Delete leaves no marker behind, since the name is not used again.
func (b *Blobs) Delete(ctx context.Context, name string) {
	if !validName.MatchString(name) { // a wildcard would purge others
		return
	}
	for _, subject := range []string{b.meta(name), b.chunks(name)} {
		b.CleanUp(ctx, func(ctx context.Context) error { return b.stream.Purge(ctx, jetstream.WithPurgeSubject(subject)) })
	}
}

// Names returns those of all objects that have bytes, unfinished ones too.
func (b *Blobs) Names(ctx context.Context) (names []string, _ error) {
	state, err := b.Info(ctx, b.stream, b.chunks("*"))
	for subject := range state.Subjects {
		names = append(names, strings.TrimPrefix(subject, b.chunks("")))
	}
	return names, err
}

// TTL returns the option with which a message lasts at least until t.
func TTL(t time.Time) jetstream.PublishOpt {
	return jetstream.WithMsgTTL(max(time.Until(t), 0).Truncate(time.Second) + time.Second)
}
