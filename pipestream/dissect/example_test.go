package dissect_test

import (
	"log"
	"os"
	"strings"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/dissect"
)

func ExampleControl() {
	stream := strings.NewReader("\x50\x30\x00\x00\x00\x00\x00\x07\x00\x00\x00\x00")
	if err := dissect.Control(os.Stdout, stream, pipestream.Limits{Layer: 1, MaxDepth: 7}); err != nil {
		log.Fatal(err)
	}
	// Output: {"type":"status","status":3,"entity_id":7,"scope_id":0,"depth":0}
}
