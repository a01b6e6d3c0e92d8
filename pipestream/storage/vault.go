package storage

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"path"
	"sync"

	"google.golang.org/protobuf/proto"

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

	plain := &countingHash{Hash: sha256.New()}
	stored := io.TeeReader(src, plain)
	if len(v.Keys) > 0 {
		ciphertext, encryption, err := v.encrypt(ctx, stored)
		if err != nil {
			return nil, err
		}
		stored = ciphertext
		ref.Encryption = encryption
	}
	if err := store.Put(ctx, key, stored); err != nil {
		return nil, err
	}

	return &data.Blob{
		Content:      &datav1.Blob_StorageRef{StorageRef: ref},
		Filename:     new(path.Base(key)),
		SizeBytes:    new(plain.size),
		Checksum:     new(hex.EncodeToString(plain.Sum(nil))),
		ChecksumType: datav1.ChecksumType_CHECKSUM_TYPE_SHA256.Enum(),
	}, nil
}

// Open returns the content of a blob, whether that is in it or in a store. If the
// size or the checksum is wrong, an error with [pipestream.CodeIntegrity] comes in
// place of io.EOF. Encrypted bytes are released only once they are authenticated.
func (v *Vault) Open(ctx context.Context, blob *data.Blob) (io.ReadCloser, error) {
	if blob == nil {
		return nil, invalid("there is no blob")
	}
	want, err := expectationOf(blob)
	if err != nil {
		return nil, err
	}
	ref := blob.GetStorageRef()
	if ref == nil {
		inline := bytes.NewReader(blob.GetData())
		return io.NopCloser(want.check(inline)), nil
	}

	object, err := v.openObject(ctx, ref)
	if err != nil {
		return nil, err
	}
	if ref.Encryption == nil {
		return readCloser{Reader: want.check(object), close: sync.OnceValue(object.Close)}, nil
	}

	content, err := v.decrypt(ctx, object, ref.Encryption, want)
	if err != nil {
		_ = object.Close() // err says more
		return nil, err
	}
	closeBoth := func() error {
		_ = content.Close() // it frees at most a spool, and never fails
		return object.Close()
	}
	return readCloser{Reader: content, close: sync.OnceValue(closeBoth)}, nil
}

// openObject chooses the store by the reference's provider and bucket alone.
// A region or an attribute could name another host.
func (v *Vault) openObject(ctx context.Context, ref *pb.FileStorageReference) (io.ReadCloser, error) {
	for _, store := range v.Stores {
		provider, bucket := store.Location()
		if provider == ref.GetProvider() && bucket == ref.GetBucket() {
			return store.Open(ctx, ref.GetKey())
		}
	}
	return nil, invalid("the store %.100q of the provider %.100q is not configured here", ref.GetBucket(), ref.GetProvider())
}

// Rewrap returns the blob with its key wrapped by the current one. The object is not touched.
func (v *Vault) Rewrap(ctx context.Context, blob *data.Blob) (*data.Blob, error) {
	blob = proto.CloneOf(blob)
	encryption := blob.GetStorageRef().GetEncryption()
	if encryption == nil {
		return blob, nil
	}
	key, err := v.unwrapKey(ctx, encryption)
	if err != nil {
		return nil, err
	}
	if err := v.wrapKey(ctx, encryption, key); err != nil {
		return nil, err
	}
	return blob, nil
}
