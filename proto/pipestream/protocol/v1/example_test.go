package protocolv1_test

import (
	"fmt"
	"log"

	"google.golang.org/protobuf/proto"

	protocolv1 "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A field that is set to zero is sent, and one that is not set is not.
func ExampleCapabilities() {
	b, err := proto.Marshal(&protocolv1.Capabilities{Layer0Core: new(true), MaxScopeDepth: new(uint32(0))})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("% x\n", b)
	// Output: 08 01 20 00
}
