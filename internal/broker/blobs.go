package broker

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"io"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/triwire/triwire/internal/bufpool"
)

const (
	// headerObject names the object that has the data of a packed message.
	headerObject = "Triwire-Object"
	// headerRoom is left in each message for its headers.
	headerRoom = 512
	// maxChunk is the most bytes of an object in one message.
	maxChunk = 512 << 10
)

// Blobs is a bucket of the Object Store, in which each name is written once.
//
// Blobs keeps to the Object Store's layout, but moves the chunks itself. The client library
// cannot resume a transfer when a stream changes its leader, or give one object a TTL.
type Blobs struct {
	*Broker
	bucket string
	stream jetstream.Stream
}

// Blobs returns a bucket, and creates it if need be. Its objects expire after maxAge, unless that is 0.
func (b *Broker) Blobs(ctx context.Context, bucket string, maxAge time.Duration) (*Blobs, error) {
	stream, err := b.Stream(ctx, jetstream.StreamConfig{
		Name:        "OBJ_" + bucket,
		Subjects:    []string{"$O." + bucket + ".C.>", "$O." + bucket + ".M.>"},
		MaxAge:      maxAge,
		AllowRollup: true,
		AllowDirect: true,
		AllowMsgTTL: true,
	})
	return &Blobs{Broker: b, bucket: bucket, stream: stream}, err
}

// MaxAge returns how long the bucket kept an object when it was opened, or 0 for no limit.
func (b *Blobs) MaxAge() time.Duration {
	return b.stream.CachedInfo().Config.MaxAge
}

// chunkSubject returns the subject of the messages that have an object's bytes.
func (b *Blobs) chunkSubject(name string) string {
	return "$O." + b.bucket + ".C." + name
}

// metaSubject returns the subject of the message that describes an object.
func (b *Blobs) metaSubject(name string) string {
	return "$O." + b.bucket + ".M." + base64.URLEncoding.EncodeToString([]byte(name))
}

// maxData returns the most data that the server takes in one message.
func (b *Broker) maxData() int64 {
	return max(b.JS.Conn().MaxPayload()-headerRoom, 1)
}

// Pack returns a message with size bytes of src. If they do not fit a message,
// Pack stores them as an object with the given name, which the message refers to.
func (b *Blobs) Pack(ctx context.Context, subject, name string, src io.Reader, size int64, opts ...jetstream.PublishOpt) (*nats.Msg, error) {
	msg := nats.NewMsg(subject)
	if size > b.maxData() {
		msg.Header.Set(headerObject, name)
		err := b.Put(ctx, name, src, size, opts...)
		return msg, err
	}
	msg.Data = make([]byte, size)
	_, err := io.ReadFull(src, msg.Data)
	return msg, err
}

// Unpack returns a reader of the bytes that Pack was given for a message.
func (b *Blobs) Unpack(ctx context.Context, header nats.Header, data []byte) io.Reader {
	if name := header.Get(headerObject); name != "" {
		return b.Open(ctx, name)
	}
	return bytes.NewReader(data)
}

// Release deletes the object that a packed message refers to, if it has one.
func (b *Blobs) Release(ctx context.Context, header nats.Header) {
	if name := header.Get(headerObject); name != "" {
		b.Delete(ctx, name)
	}
}

// Put stores size bytes of src as an object. If it fails, it deletes what it has stored.
func (b *Blobs) Put(ctx context.Context, name string, src io.Reader, size int64, opts ...jetstream.PublishOpt) error {
	info, err := b.putChunks(ctx, name, src, size, opts)
	if err == nil {
		// The description goes last, so that a reader finds only whole objects.
		err = b.putMeta(ctx, info, opts)
	}
	if err != nil {
		b.Delete(ctx, name)
	}
	return err
}

// putChunks stores an object's bytes, and returns its description.
func (b *Blobs) putChunks(ctx context.Context, name string, src io.Reader, size int64, opts []jetstream.PublishOpt) (*jetstream.ObjectInfo, error) {
	info := &jetstream.ObjectInfo{
		ObjectMeta: jetstream.ObjectMeta{Name: name},
		Bucket:     b.bucket,
		NUID:       name,
		Size:       uint64(size),
	}
	digest := sha256.New()
	chunkSize := min(b.maxData(), maxChunk)
	if limit := int64(b.stream.CachedInfo().Config.MaxMsgSize); limit > headerRoom {
		chunkSize = min(chunkSize, limit-headerRoom)
	}
	buffer := bufpool.Get(int(min(chunkSize, size)))
	defer buffer.Release()

	var lastSeq uint64
	for left := size; left > 0; left -= chunkSize {
		chunk := nats.NewMsg(b.chunkSubject(name))
		chunk.Data = buffer.B[:min(left, chunkSize)]
		if _, err := io.ReadFull(src, chunk.Data); err != nil {
			return nil, err
		}
		digest.Write(chunk.Data)

		seq, err := b.Swap(ctx, b.stream, chunk, lastSeq, opts...)
		if err != nil {
			return nil, err
		}
		lastSeq = seq
		info.Chunks++
	}
	info.Digest = jetstream.GetObjectDigestValue(digest)
	return info, nil
}

// putMeta stores an object's description.
func (b *Blobs) putMeta(ctx context.Context, info *jetstream.ObjectInfo, opts []jetstream.PublishOpt) error {
	data, err := json.Marshal(info)
	if err != nil {
		return err
	}
	meta := nats.NewMsg(b.metaSubject(info.Name))
	meta.Data = data
	_, err = b.Swap(ctx, b.stream, meta, 0, opts...)
	return err
}

// Delete removes an object. It leaves no marker behind, since the name is not used again.
func (b *Blobs) Delete(ctx context.Context, name string) {
	if !validName.MatchString(name) {
		// A name with a wildcard would purge other objects.
		return
	}
	for _, subject := range []string{b.metaSubject(name), b.chunkSubject(name)} {
		b.CleanUp(ctx, func(ctx context.Context) error {
			return b.stream.Purge(ctx, jetstream.WithPurgeSubject(subject))
		})
	}
}

// Names returns the names of all objects that have bytes, unfinished ones too.
func (b *Blobs) Names(ctx context.Context) ([]string, error) {
	state, err := b.Info(ctx, b.stream, b.chunkSubject("*"))
	if err != nil {
		return nil, err
	}
	prefix := b.chunkSubject("")
	var names []string
	for subject := range state.Subjects {
		names = append(names, strings.TrimPrefix(subject, prefix))
	}
	return names, nil
}
