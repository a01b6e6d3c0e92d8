package s3_test

import (
	"fmt"
	"log"

	"github.com/triwire/triwire/pipestream/storage"
	"github.com/triwire/triwire/pipestream/storage/s3"
)

// Nothing is asked of the server until the vault puts or opens an object.
func ExampleNew() {
	bucket, err := s3.New(s3.Config{Endpoint: "http://127.0.0.1:9000", Bucket: "scans", AccessKey: "key", SecretKey: "secret"})
	if err != nil {
		log.Fatal(err)
	}
	vault := &storage.Vault{Stores: []storage.Store{bucket}}
	fmt.Println(vault.Stores[0].Location())
	// Output: s3 scans
}
