package storage

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"path"
	"sync"

	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	datav1 "github.com/triwire/triwire/proto/pipestream/data/v1"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A Vault stores payloads and resolves references. Its fields must not change while it is in use.
//
// Whoever can send a reference can have any object of these stores read that is
// not encrypted. Give each tenant a Vault of its own if that matters.
type Vault struct {
	// Stores are all that references may name. Put uses the first.
	Stores []Store
	// Keys are all the providers that references may name. If there are any, Put
	// encrypts with the first.
	Keys []KeyProvider
	// Context is bound to each key that is wrapped, and a reference that lacks an
	// entry of it is not decrypted. It travels in the clear.
	Context map[string]string

	// SpoolDir and MaxSpoolBytes are for objects in AES-256-CBC, which are checked
	// whole. The defaults are the system's temporary folder and 16 GiB.
	SpoolDir      string
	MaxSpoolBytes int64
}

const (
	algorithmGCM = "AES-256-GCM"
	algorithmCBC = "AES-256-CBC"
)

func invalid(format string, args ...any) error {
	return &pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: fmt.Sprintf(format, args...)}
}

func corrupt(format string, args ...any) error {
	return &pipestream.Error{Code: pipestream.CodeIntegrity, Reason: fmt.Sprintf(format, args...)}
}

// Put stores src under a key, and returns its reference with its size and SHA-256.
// Send that in a [data.Bag].
//
// Each encrypted object has a key of its own, which only its reference holds,
// wrapped. So keep the reference, and know that a second Put makes the first useless.
func (v *Vault) Put(ctx context.Context, key string, src io.Reader) (*data.Blob, error) {
	if len(v.Stores) == 0 {
		return nil, invalid("the vault has no store")
	}
	store := v.Stores[0]
	provider, bucket := store.Location()
	ref := &pb.FileStorageReference{Provider: &provider, Bucket: &bucket, Key: &key}
	plain := &measure{Hash: sha256.New()}
	stored := io.TeeReader(src, plain)
	if len(v.Keys) > 0 {
		var err error
		if stored, ref.Encryption, err = v.encrypt(ctx, stored); err != nil {
			return nil, err
		}
	}
	if err := store.Put(ctx, key, stored); err != nil {
		return nil, err
	}
	return &data.Blob{
		Content: &datav1.Blob_StorageRef{StorageRef: ref}, Filename: new(path.Base(key)), SizeBytes: new(plain.size),
		Checksum: new(hex.EncodeToString(plain.Sum(nil))), ChecksumType: datav1.ChecksumType_CHECKSUM_TYPE_SHA256.Enum(),
	}, nil
}

func (v *Vault) encrypt(ctx context.Context, src io.Reader) (io.Reader, *pb.EncryptionMetadata, error) {
	key := make([]byte, keyLen)
	defer clear(key)
	m := &pb.EncryptionMetadata{Algorithm: new(algorithmGCM), Iv: make([]byte, ivLen), Context: maps.Clone(v.Context)}
	rand.Read(key)
	rand.Read(m.Iv)
	if err := v.wrap(ctx, m, key); err != nil {
		return nil, nil, err
	}
	sealed, err := newSegmentReader(src, key, m.Iv, false)
	return sealed, m, err
}

func (v *Vault) wrap(ctx context.Context, m *pb.EncryptionMetadata, key []byte) error {
	if len(v.Keys) == 0 {
		return invalid("the vault has no keys")
	}
	id, wrapped, err := v.Keys[0].Wrap(ctx, key, m.Context)
	m.KeyProvider, m.KeyId, m.WrappedKey = new(v.Keys[0].Name()), &id, wrapped
	return err
}

func (v *Vault) unwrap(ctx context.Context, m *pb.EncryptionMetadata) ([]byte, error) {
	for name, value := range v.Context {
		if have, ok := m.GetContext()[name]; !ok || have != value {
			return nil, invalid("the reference has another encryption context than the vault, under %q", name)
		}
	}
	for _, provider := range v.Keys {
		if provider.Name() != m.GetKeyProvider() {
			continue
		}
		key, err := provider.Unwrap(ctx, m.GetKeyId(), m.GetWrappedKey(), m.GetContext())
		if err == nil && len(key) != keyLen {
			return nil, invalid("the object's key has %d bytes, and not %d", len(key), keyLen)
		}
		return key, err
	}
	return nil, invalid("the key provider %.100q is not configured here", m.GetKeyProvider())
}

// Open returns the content of a blob, whether that is in it or in a store. If the
// size or the checksum is wrong, an error with [pipestream.CodeIntegrity] comes in
// place of io.EOF. Encrypted bytes are released only once they are authenticated.
func (v *Vault) Open(ctx context.Context, blob *data.Blob) (io.ReadCloser, error) {
	if blob == nil {
		return nil, invalid("there is no blob")
	}
	want, err := expect(blob)
	if err != nil {
		return nil, err
	}
	ref := blob.GetStorageRef()
	if ref == nil {
		return io.NopCloser(want.check(bytes.NewReader(blob.GetData()))), nil
	}
	object, err := v.openObject(ctx, ref)
	if err != nil {
		return nil, err
	}
	if ref.Encryption == nil {
		return readCloser{want.check(object), sync.OnceValue(object.Close)}, nil
	}
	content, err := v.decrypt(ctx, object, ref.Encryption, want)
	if err != nil {
		_ = object.Close()
		return nil, err
	}
	return readCloser{content, sync.OnceValue(func() error {
		_ = content.Close()
		return object.Close()
	})}, nil
}

// openObject goes by the provider and the bucket alone. A region or an attribute could name another host.
func (v *Vault) openObject(ctx context.Context, ref *pb.FileStorageReference) (io.ReadCloser, error) {
	for _, store := range v.Stores {
		if provider, bucket := store.Location(); provider == ref.GetProvider() && bucket == ref.GetBucket() {
			return store.Open(ctx, ref.GetKey())
		}
	}
	return nil, invalid("the store %.100q of the provider %.100q is not configured here", ref.GetBucket(), ref.GetProvider())
}

func (v *Vault) decrypt(ctx context.Context, src io.Reader, m *pb.EncryptionMetadata, want *expectation) (io.ReadCloser, error) {
	if a := m.GetAlgorithm(); a != algorithmGCM && a != algorithmCBC {
		return nil, invalid("the algorithm %.100q is neither %s nor %s", a, algorithmGCM, algorithmCBC)
	}
	key, err := v.unwrap(ctx, m)
	if err != nil {
		return nil, err
	}
	if m.GetAlgorithm() == algorithmCBC {
		return v.openCBC(contextReader{ctx, src}, key, m.GetIv(), want)
	}
	plain, err := newSegmentReader(src, key, m.GetIv(), true)
	return io.NopCloser(want.check(plain)), err
}

// Rewrap returns the blob with its key wrapped by the current one. The object is not touched.
func (v *Vault) Rewrap(ctx context.Context, blob *data.Blob) (*data.Blob, error) {
	blob = proto.CloneOf(blob)
	m := blob.GetStorageRef().GetEncryption()
	if m == nil {
		return blob, nil
	}
	key, err := v.unwrap(ctx, m)
	if err == nil {
		err = v.wrap(ctx, m, key)
	}
	if err != nil {
		return nil, err
	}
	return blob, nil
}

type readCloser struct {
	io.Reader
	close func() error
}

func (r readCloser) Close() error { return r.close() }
