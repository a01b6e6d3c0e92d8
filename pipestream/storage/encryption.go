package storage

import (
	"context"
	"crypto/rand"
	"io"
	"maps"

	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A Vault reads both algorithms, and writes only the first.
const (
	algorithmGCM = "AES-256-GCM"
	algorithmCBC = "AES-256-CBC"
)

// encrypt returns a reader of src encrypted with a new key, and the metadata that holds that key, wrapped.
func (v *Vault) encrypt(ctx context.Context, src io.Reader) (io.Reader, *pb.EncryptionMetadata, error) {
	key := randomBytes(keyLen)
	defer clear(key)
	m := &pb.EncryptionMetadata{
		Algorithm: new(algorithmGCM),
		Iv:        randomBytes(ivLen),
		Context:   maps.Clone(v.Context),
	}
	if err := v.wrapKey(ctx, m, key); err != nil {
		return nil, nil, err
	}
	ciphertext, err := sealSegments(src, key, m.Iv)
	if err != nil {
		return nil, nil, err
	}
	return ciphertext, m, nil
}

func randomBytes(n int) []byte {
	b := make([]byte, n)
	rand.Read(b)
	return b
}

// decrypt returns a reader of the plaintext of src, which is checked against want.
// Closing the reader leaves src open.
func (v *Vault) decrypt(ctx context.Context, src io.Reader, m *pb.EncryptionMetadata, want *expectation) (io.ReadCloser, error) {
	algorithm := m.GetAlgorithm()
	if algorithm != algorithmGCM && algorithm != algorithmCBC {
		return nil, invalid("the algorithm %.100q is neither %s nor %s", algorithm, algorithmGCM, algorithmCBC)
	}
	key, err := v.unwrapKey(ctx, m)
	if err != nil {
		return nil, err
	}

	if algorithm == algorithmCBC {
		return v.openCBC(contextReader{ctx: ctx, src: src}, key, m.GetIv(), want)
	}
	plain, err := openSegments(src, key, m.GetIv())
	if err != nil {
		return nil, err
	}
	return io.NopCloser(want.check(plain)), nil
}

// wrapKey has the first provider wrap an object's key, and puts the result in m.
func (v *Vault) wrapKey(ctx context.Context, m *pb.EncryptionMetadata, key []byte) error {
	if len(v.Keys) == 0 {
		return invalid("the vault has no keys")
	}
	provider := v.Keys[0]
	keyID, wrapped, err := provider.Wrap(ctx, key, m.Context)
	if err != nil {
		return err
	}
	m.KeyProvider = new(provider.Name())
	m.KeyId = &keyID
	m.WrappedKey = wrapped
	return nil
}

// unwrapKey returns the object's key that m holds, provided that m has the Vault's context.
func (v *Vault) unwrapKey(ctx context.Context, m *pb.EncryptionMetadata) ([]byte, error) {
	for name, want := range v.Context {
		if have, ok := m.GetContext()[name]; !ok || have != want {
			return nil, invalid("the reference has another encryption context than the vault, under %q", name)
		}
	}
	provider, err := v.keyProvider(m.GetKeyProvider())
	if err != nil {
		return nil, err
	}

	key, err := provider.Unwrap(ctx, m.GetKeyId(), m.GetWrappedKey(), m.GetContext())
	if err != nil {
		return nil, err
	}
	if len(key) != keyLen {
		return nil, invalid("the object's key has %d bytes, and not %d", len(key), keyLen)
	}
	return key, nil
}

func (v *Vault) keyProvider(name string) (KeyProvider, error) {
	for _, provider := range v.Keys {
		if provider.Name() == name {
			return provider, nil
		}
	}
	return nil, invalid("the key provider %.100q is not configured here", name)
}
