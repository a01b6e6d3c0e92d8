package claimdb_test

import (
	"log"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/claimdb"
)

func Example() {
	claims, err := claimdb.Open("/var/lib/worker/claims", nil)
	if err != nil {
		log.Fatal(err)
	}
	defer claims.Close()
	server := &pipestream.Server{Options: &pipestream.Options{Claims: claims}}
	defer server.Close()
}
