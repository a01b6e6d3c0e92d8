package storage_test

import (
	"context"
	"crypto/rand"
	"io"
	"log"
	"os"
	"strings"

	"github.com/triwire/triwire/pipestream/storage"
)

func Example() {
	ctx := context.Background()
	folder, _ := os.MkdirTemp("", "objects")
	defer os.RemoveAll(folder)
	dir, err := storage.OpenDir("scans", folder)
	if err != nil {
		log.Fatal(err)
	}
	defer dir.Close()

	key, keys := make([]byte, 32), new(storage.Keyring)
	rand.Read(key)
	keys.Add("2026-01", key)
	vault := &storage.Vault{Stores: []storage.Store{dir}, Keys: []storage.KeyProvider{keys}}

	// Send the blob in a data.Bag, to a handler behind storage.Resolve.
	blob, _ := vault.Put(ctx, "book/page-1", strings.NewReader("a large payload"))

	content, _ := vault.Open(ctx, blob)
	defer content.Close()
	io.Copy(os.Stdout, content)
	// Output: a large payload
}
