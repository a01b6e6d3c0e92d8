package data

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/triwire/triwire/internal/option"
	datav1 "github.com/triwire/triwire/proto/pipestream/data/v1"
)

const defaultChunkChars = 1000

// boundaries end a paragraph, a line and a word. A chunk is cut at the first kind that it has.
var boundaries = [...]string{"\n\n", "\n\r\n", "\n", " "}

// Chunk cuts a text into chunks of up to size characters, or 1,000 if that is not
// positive. It cuts after a paragraph, a line or a word if the second half of a
// chunk has one. Joined, the chunks are the text. They have no vectors yet.
//
// The ID of each is id, "#" and its number. Text that is not UTF-8 is refused.
func Chunk(id, text string, size int) (*Semantic, error) {
	if !utf8.ValidString(text) {
		return nil, invalid("the text is not UTF-8")
	}
	option.Default(&size, defaultChunkChars)

	s := &Semantic{ChunkingStrategy: new(fmt.Sprintf("paragraphs, up to %d characters", size))}
	var start int32 // in characters
	for text != "" {
		chunk := firstChunk(text, size)
		end := start + int32(utf8.RuneCountInString(chunk))
		number := int64(len(s.Chunks))
		s.Chunks = append(s.Chunks, &datav1.SemanticChunk{
			ChunkId:     new(fmt.Sprintf("%s#%d", id, number)),
			ChunkNumber: &number,
			EmbeddingInfo: &datav1.ChunkEmbedding{
				TextContent:             &chunk,
				OriginalCharStartOffset: new(start),
				OriginalCharEndOffset:   new(end),
			},
		})
		text = text[len(chunk):]
		start = end
	}
	return s, nil
}

// firstChunk returns the start of text, up to size characters long.
func firstChunk(text string, size int) string {
	longest := firstChars(text, size)
	if len(longest) == len(text) {
		return text
	}
	for _, boundary := range boundaries {
		if i := strings.LastIndex(longest, boundary); i >= len(longest)/2 {
			return longest[:i+len(boundary)]
		}
	}
	return longest
}

// firstChars returns the first n characters of text, or all of a shorter one.
func firstChars(text string, n int) string {
	for offset := range text {
		if n == 0 {
			return text[:offset]
		}
		n--
	}
	return text
}
