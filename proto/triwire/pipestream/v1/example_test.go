package pipestreamv1_test

import (
	"fmt"
	"log"

	"google.golang.org/protobuf/proto"

	pipestreamv1 "github.com/triwire/triwire/proto/triwire/pipestream/v1"
)

// An Offer is read from the same bytes as the Capabilities that it extends.
func ExampleOffer() {
	capabilities := []byte{0x08, 0x01, 0xc0, 0x3e, 0x01}
	var offer pipestreamv1.Offer
	if err := proto.Unmarshal(capabilities, &offer); err != nil {
		log.Fatal(err)
	}
	fmt.Println(offer.GetExtension())
	// Output: 1
}
