package data_test

import (
	"bytes"
	"fmt"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
)

func Example() {
	chunks, _ := data.Chunk("notes.txt", "A first paragraph.\n\nAnd a second.", 30)
	header, payload, _ := data.Marshal(pipestream.Header{DocID: "notes"}, chunks)

	var received data.Semantic
	data.Read(header, bytes.NewReader(payload), &received, 0)
	for _, chunk := range received.GetChunks() {
		fmt.Printf("%s %q\n", chunk.GetChunkId(), chunk.GetEmbeddingInfo().GetTextContent())
	}
	// Output:
	// notes.txt#0 "A first paragraph.\n\n"
	// notes.txt#1 "And a second."
}
