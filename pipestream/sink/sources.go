package sink

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"mime"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protojson"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
)

// maxSourceBytes bounds a part that is read whole, to be indexed.
const maxSourceBytes = 64 << 20

const byteOrderMark = "\ufeff"

// A source is the JSON object that [Sources] makes of a part, or of one chunk of it.
type source struct {
	// These say where the content is from, and are the same for all sources of a part.
	DocID   string `json:"doc_id,omitempty"`
	Path    string `json:"path,omitempty"`
	OwnerID string `json:"owner_id,omitempty"`

	Text    string          `json:"text,omitempty"`
	ChunkID string          `json:"chunk_id,omitempty"`
	Chunk   *int64          `json:"chunk,omitempty"`
	Vector  []float32       `json:"vector,omitempty"`
	Labels  []string        `json:"labels,omitempty"`
	Parsed  json.RawMessage `json:"parsed,omitempty"`
}

// Sources returns what [Index] writes for a part of up to 64 MiB, by default:
//
//   - for JSON, the object as it is;
//   - for a [data.Semantic], an object for each chunk, with text, chunk, chunk_id, vector and labels;
//   - for a [data.Parsed], an object with that as parsed;
//   - for any other UTF-8, an object with it as text.
//
// All but the first have doc_id, path and owner_id too. Anything else is refused.
func Sources(part *pipestream.Entity) ([]json.RawMessage, error) {
	origin := source{DocID: part.DocID, Path: pathOf(part), OwnerID: ownerOf(part)}
	switch {
	case data.Holds(part.Header, new(data.Semantic)):
		return semanticSources(part, origin)
	case data.Holds(part.Header, new(data.Parsed)):
		return parsedSources(part, origin)
	default:
		return textSources(part, origin)
	}
}

func semanticSources(part *pipestream.Entity, origin source) ([]json.RawMessage, error) {
	var semantic data.Semantic
	if err := data.Read(part.Header, part.Body, &semantic, maxSourceBytes); err != nil {
		return nil, err
	}
	var sources []source
	for _, chunk := range semantic.GetChunks() {
		s := origin
		s.ChunkID = chunk.GetChunkId()
		s.Chunk = new(chunk.GetChunkNumber())
		s.Text = chunk.GetEmbeddingInfo().GetTextContent()
		s.Vector = chunk.GetEmbeddingInfo().GetVector()
		for _, annotation := range chunk.GetAnnotations() {
			s.Labels = append(s.Labels, annotation.GetLabel())
		}
		sources = append(sources, s)
	}
	return encodeSources(sources...)
}

func parsedSources(part *pipestream.Entity, origin source) ([]json.RawMessage, error) {
	var parsed data.Parsed
	if err := data.Read(part.Header, part.Body, &parsed, maxSourceBytes); err != nil {
		return nil, err
	}
	encoded, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(&parsed)
	if err != nil {
		return nil, err
	}
	s := origin
	s.Parsed = encoded
	return encodeSources(s)
}

func textSources(part *pipestream.Entity, origin source) ([]json.RawMessage, error) {
	text, err := readText(part)
	if err != nil {
		return nil, err
	}
	if isJSON(part.ContentType) {
		return []json.RawMessage{text}, nil
	}
	s := origin
	s.Text = string(text)
	return encodeSources(s)
}

func isJSON(contentType string) bool {
	mediaType, _, _ := mime.ParseMediaType(contentType)
	return mediaType == "application/json" || strings.HasSuffix(mediaType, "+json")
}

// readText returns a payload of UTF-8, without its byte order mark.
func readText(part *pipestream.Entity) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(part.Body, maxSourceBytes+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxSourceBytes {
		return nil, &pipestream.Error{
			Code:   pipestream.CodeEntityTooLarge,
			Reason: fmt.Sprintf("it is above %d bytes: split it, or set IndexOptions.Sources", maxSourceBytes),
		}
	}
	// A Protobuf message may happen to be valid UTF-8.
	if !utf8.Valid(text) || part.ContentType == data.ContentType {
		return nil, &pipestream.Error{
			Code:   pipestream.CodeEntityInvalid,
			Reason: "it is not UTF-8 text: transform it, or set IndexOptions.Sources",
		}
	}
	return bytes.TrimPrefix(text, []byte(byteOrderMark)), nil
}

func encodeSources(sources ...source) ([]json.RawMessage, error) {
	var encoded []json.RawMessage
	for _, s := range sources {
		var text bytes.Buffer
		encoder := json.NewEncoder(&text)
		// Escapes would make markup three times as large.
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(s); err != nil {
			return nil, err
		}
		encoded = append(encoded, bytes.TrimSpace(text.Bytes()))
	}
	return encoded, nil
}
