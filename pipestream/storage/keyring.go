package storage

import (
	"cmp"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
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

// keyLen is the size of every key in this package.
const keyLen = 32

// A Keyring is a [KeyProvider] named "local", with its keys in memory. The zero
// value has none. It is safe for concurrent use, and prints as the IDs of its keys.
//
// To rotate, Add a key, [Vault.Rewrap] the references that name the old one, and Remove that.
type Keyring struct {
	mu      sync.RWMutex
	keys    map[string]masterKey
	current string
}

// A masterKey derives a key for one purpose. It is a closure over the secret bytes,
// since no way of printing looks into one.
type masterKey func(purpose string) []byte

// Add makes a key of 32 random bytes the current one. Earlier ones still unwrap.
func (k *Keyring) Add(id string, key []byte) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if id == "" || k.keys[id] != nil {
		return fmt.Errorf("storage: the key ID %q is empty or in use", id)
	}
	if len(key) != keyLen {
		return fmt.Errorf("storage: the key %q has %d bytes, and not %d", id, len(key), keyLen)
	}

	if k.keys == nil {
		k.keys = map[string]masterKey{}
	}
	secret := slices.Clone(key)
	k.keys[id] = func(purpose string) []byte {
		return deriveKey(secret, nil, purpose)
	}
	k.current = id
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

// find returns the key with an ID, or the current key if id is empty, and that key's ID.
func (k *Keyring) find(id string) (string, masterKey, error) {
	k.mu.RLock()
	defer k.mu.RUnlock()
	id = cmp.Or(id, k.current)
	if id == "" {
		return "", nil, errors.New("storage: the keyring has no current key")
	}
	master := k.keys[id]
	if master == nil {
		return "", nil, fmt.Errorf("storage: the keyring has no key %.100q", id)
	}
	return id, master, nil
}

// Wrap implements [KeyProvider], with AES-256-GCM.
func (k *Keyring) Wrap(_ context.Context, key []byte, binding map[string]string) (keyID string, wrapped []byte, err error) {
	keyID, master, err := k.find("")
	if err != nil {
		return "", nil, err
	}
	aead, err := newWrappingCipher(master)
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
	_, master, err := k.find(keyID)
	if err != nil {
		return nil, err
	}
	aead, err := newWrappingCipher(master)
	if err != nil {
		return nil, err
	}
	key, err := aead.Open(nil, nil, wrapped, encodeBinding(binding))
	if err != nil {
		return nil, corrupt("the wrapped key does not open with the key %.100q and this context", keyID)
	}
	return key, nil
}

func newWrappingCipher(master masterKey) (cipher.AEAD, error) {
	block, err := aes.NewCipher(master("wrap"))
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// deriveKey returns a key that is of no use for another purpose, and tells nothing of the secret.
func deriveKey(secret, salt []byte, purpose string) []byte {
	// HKDF fails only if it is asked for a far longer key.
	key, _ := hkdf.Key(sha256.New, secret, salt, "triwire "+purpose+" 1", keyLen)
	return key
}

// encodeBinding returns the additional data for a wrapped key. The entries are sorted and
// each text has its length before it, so two bindings encode alike only if they are equal.
func encodeBinding(binding map[string]string) []byte {
	var b []byte
	for _, name := range slices.Sorted(maps.Keys(binding)) {
		b = appendWithLength(b, name)
		b = appendWithLength(b, binding[name])
	}
	return b
}

func appendWithLength(b []byte, text string) []byte {
	b = binary.BigEndian.AppendUint32(b, uint32(len(text)))
	return append(b, text...)
}
