// Command generate prints random messages for the integration tests, whose module
// cannot import package lazilytest. It prints the same ones every time.
//
// The output is one gob of a []lazily.Message, so that the messages reach the tests
// without passing through a codec that is under test.
package main

import (
	"encoding/gob"
	"flag"
	"log"
	"math/rand/v2"
	"os"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/internal/lazilytest"
)

func main() {
	g := lazilytest.Generator{Rand: rand.New(rand.NewPCG(1, 2))}
	flag.TextVar(&g.Codec, "codec", lazily.JSON, "the codec that has to be able to carry the messages")
	count := flag.Uint("count", 1, "the number of messages")
	flag.Parse()

	messages := make([]lazily.Message, *count)
	for i := range messages {
		messages[i] = g.Message()
	}
	if err := gob.NewEncoder(os.Stdout).Encode(messages); err != nil {
		log.Fatal(err)
	}
}
