package data

import (
	"fmt"
	"strings"
	"unicode/utf8"

	datav1 "github.com/triwire/triwire/proto/pipestream/data/v1"
)

// Chunk cuts a text into chunks of up to size characters, or 1,000 if that is not
// positive. It cuts after a paragraph, a line or a word if the second half of a
// chunk has one. Joined, the chunks are the text. They have no vectors yet.
//
// The ID of each is id, "#" and its number. Text that is not UTF-8 is refused.
func Chunk(id, text string, size int) (*Semantic, error) {
	if !utf8.ValidString(text) {
		return nil, invalid("the text is not UTF-8")
	}
	if size <= 0 {
		size = 1000
	}
	s := &Semantic{ChunkingStrategy: new(fmt.Sprintf("paragraphs, up to %d characters", size))}
	for start := int32(0); text != ""; {
		chunk := text[:chunkLen(text, size)]
		end, number := start+int32(utf8.RuneCountInString(chunk)), int64(len(s.Chunks))
		s.Chunks = append(s.Chunks, &datav1.SemanticChunk{
			ChunkId: new(fmt.Sprintf("%s#%d", id, number)), ChunkNumber: &number,
			EmbeddingInfo: &datav1.ChunkEmbedding{TextContent: &chunk, OriginalCharStartOffset: new(start), OriginalCharEndOffset: new(end)},
		})
		text, start = text[len(chunk):], end
	}
	return s, nil
}

func chunkLen(text string, size int) int {
	for limit := range text {
		if size--; size >= 0 {
			continue
		}
		for _, boundary := range []string{"\n\n", "\n\r\n", "\n", " "} {
			if i := strings.LastIndex(text[:limit], boundary); i >= limit/2 {
				return i + len(boundary)
			}
		}
		return limit
	}
	return len(text)
}
