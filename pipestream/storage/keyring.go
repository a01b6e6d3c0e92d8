package storage

import (
	"cmp"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"

	"github.com/zeebo/blake3"

	"github.com/triwire/triwire/pipestream"
)

// A KeyProvider wraps the key of each object with a key of its own, which never
// leaves it. binding has to be the same to unwrap. Errors must hold no key material.
type KeyProvider interface {
	// Name is how references name the provider.
	Name() string
	// Wrap uses the provider's current key, and returns that one's ID.
	Wrap(ctx context.Context, key []byte, binding map[string]string) (keyID string, wrapped []byte, err error)
	Unwrap(ctx context.Context, keyID string, wrapped []byte, binding map[string]string) ([]byte, error)
}

// keyLen is the size of every key here.
const keyLen = 32

// A Keyring is a [KeyProvider] named "local", with its keys in memory. The zero
// value has none. It is safe for concurrent use, and prints as the IDs of its keys.
//
// To rotate, Add a key, [Vault.Rewrap] the references that name the old one, and Remove that.
type Keyring struct {
	mu      sync.RWMutex
	keys    map[string]func(purpose string) []byte // closures, which no way of printing looks into
	current string
}

// Add makes a key of 32 random bytes the current one. Earlier ones still unwrap.
func (k *Keyring) Add(id string, key []byte) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	switch {
	case id == "" || k.keys[id] != nil:
		return fmt.Errorf("storage: the key ID %q is empty or in use", id)
	case len(key) != keyLen:
		return fmt.Errorf("storage: the key %q has %d bytes, and not %d", id, len(key), keyLen)
	case k.keys == nil:
		k.keys = map[string]func(string) []byte{}
	}
	key = slices.Clone(key)
	k.keys[id], k.current = func(purpose string) []byte { return deriveKey(key, nil, purpose) }, id
	return nil
}

// Remove drops a key. What only it can unwrap is then lost.
func (k *Keyring) Remove(id string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.keys, id)
}

// Name implements [KeyProvider].
func (*Keyring) Name() string { return "local" }

// Format implements fmt.Formatter.
func (k *Keyring) Format(f fmt.State, _ rune) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	_, _ = fmt.Fprintf(f, "Keyring%q", slices.Sorted(maps.Keys(k.keys)))
}

// derive returns a key for one purpose. An empty id is the current key.
func (k *Keyring) derive(id, purpose string) (string, []byte, error) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	id = cmp.Or(id, k.current)
	if id == "" {
		return id, nil, errors.New("storage: the keyring has no current key")
	}
	if k.keys[id] == nil {
		return id, nil, fmt.Errorf("storage: the keyring has no key %.100q", id)
	}
	return id, k.keys[id](purpose), nil
}

func deriveKey(secret, salt []byte, purpose string) []byte {
	key, _ := hkdf.Key(sha256.New, secret, salt, "triwire "+purpose+" 1", keyLen) // fails only for a far longer one
	return key
}

func (k *Keyring) wrapper(id string) (string, cipher.AEAD, error) {
	id, key, err := k.derive(id, "wrap")
	if err != nil {
		return id, nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return id, nil, err
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return id, aead, err
}

func encodeBinding(binding map[string]string) (b []byte) {
	for _, key := range slices.Sorted(maps.Keys(binding)) {
		for _, text := range [...]string{key, binding[key]} {
			b = append(binary.BigEndian.AppendUint32(b, uint32(len(text))), text...)
		}
	}
	return b
}

// Wrap implements [KeyProvider], with AES-256-GCM.
func (k *Keyring) Wrap(_ context.Context, key []byte, binding map[string]string) (keyID string, wrapped []byte, err error) {
	keyID, aead, err := k.wrapper("")
	if err != nil {
		return "", nil, err
	}
	return keyID, aead.Seal(nil, nil, key, encodeBinding(binding)), nil
}

// Unwrap implements [KeyProvider].
func (k *Keyring) Unwrap(_ context.Context, keyID string, wrapped []byte, binding map[string]string) ([]byte, error) {
	if keyID == "" {
		return nil, errors.New("storage: the reference names no key")
	}
	_, aead, err := k.wrapper(keyID)
	if err != nil {
		return nil, err
	}
	key, err := aead.Open(nil, nil, wrapped, encodeBinding(binding))
	if err != nil {
		return nil, corrupt("the wrapped key does not open with the key %.100q and this context", keyID)
	}
	return key, nil
}

// Pseudonym returns 32 hex digits that stand for name: its keyed BLAKE3. They are
// the same as long as the key is, and without the key they say nothing of the name.
// An empty keyID is the current key.
func (k *Keyring) Pseudonym(keyID, name string) (string, error) {
	_, key, err := k.derive(keyID, "pseudonym")
	if err != nil {
		return "", err
	}
	hash, err := blake3.NewKeyed(key)
	if err != nil {
		return "", err
	}
	_, _ = io.WriteString(hash, name) // it never fails
	return hex.EncodeToString(hash.Sum(nil)[:16]), nil
}

// Pseudonymize returns h with a [Keyring.Pseudonym] for its DocID, and for the
// metadata under each of keys. With no keys, that is "path", which has a file's name.
func (k *Keyring) Pseudonymize(keyID string, h pipestream.Header, keys ...string) (_ pipestream.Header, err error) {
	if len(keys) == 0 {
		keys = []string{"path"}
	}
	if h.DocID != "" {
		if h.DocID, err = k.Pseudonym(keyID, h.DocID); err != nil {
			return pipestream.Header{}, err
		}
	}
	h.Metadata = maps.Clone(h.Metadata)
	for _, key := range keys {
		if name, ok := h.Metadata[key]; ok {
			if h.Metadata[key], err = k.Pseudonym(keyID, name); err != nil {
				return pipestream.Header{}, err
			}
		}
	}
	return h, nil
}
