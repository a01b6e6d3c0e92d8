package storage

import (
	"encoding/hex"
	"io"
	"maps"

	"github.com/zeebo/blake3"

	"github.com/triwire/triwire/pipestream"
)

// pseudonymLen is how many bytes of the hash a pseudonym shows.
const pseudonymLen = 16

// Pseudonym returns 32 hex digits that stand for name: its keyed BLAKE3. They are
// the same as long as the key is, and without the key they say nothing of the name.
// An empty keyID is the current key.
func (k *Keyring) Pseudonym(keyID, name string) (string, error) {
	_, master, err := k.find(keyID)
	if err != nil {
		return "", err
	}
	hash, err := blake3.NewKeyed(master("pseudonym"))
	if err != nil {
		return "", err
	}
	_, _ = io.WriteString(hash, name) // writing to a hash never fails
	return hex.EncodeToString(hash.Sum(nil)[:pseudonymLen]), nil
}

// Pseudonymize returns h with a [Keyring.Pseudonym] for its DocID, and for the
// metadata under each of keys. With no keys, that is "path", which has a file's name.
func (k *Keyring) Pseudonymize(keyID string, h pipestream.Header, keys ...string) (pipestream.Header, error) {
	if len(keys) == 0 {
		keys = []string{"path"}
	}
	if h.DocID != "" {
		pseudonym, err := k.Pseudonym(keyID, h.DocID)
		if err != nil {
			return pipestream.Header{}, err
		}
		h.DocID = pseudonym
	}

	h.Metadata = maps.Clone(h.Metadata)
	for _, key := range keys {
		name, ok := h.Metadata[key]
		if !ok {
			continue
		}
		pseudonym, err := k.Pseudonym(keyID, name)
		if err != nil {
			return pipestream.Header{}, err
		}
		h.Metadata[key] = pseudonym
	}
	return h, nil
}
