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
	"github.com/triwire/triwire/pipestream/stage"
)

// maxSource bounds a part that is read whole, to be indexed.
const maxSource = 64 << 20

type source struct {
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
	base := source{DocID: part.DocID, OwnerID: ownerOf(part)}
	base.Path, _ = part.Lookup(stage.KeyPath)
	var semantic data.Semantic
	var parsed data.Parsed
	switch {
	case data.Holds(part.Header, &semantic):
		if err := data.Read(part.Header, part.Body, &semantic, maxSource); err != nil {
			return nil, err
		}
		return encode(chunkSources(base, &semantic)...)
	case data.Holds(part.Header, &parsed):
		err := data.Read(part.Header, part.Body, &parsed, maxSource)
		if err == nil {
			base.Parsed, err = protojson.MarshalOptions{UseProtoNames: true}.Marshal(&parsed)
		}
		if err != nil {
			return nil, err
		}
		return encode(base)
	}
	text, err := readText(part)
	if err != nil {
		return nil, err
	}
	if mediaType, _, _ := mime.ParseMediaType(part.ContentType); mediaType == "application/json" || strings.HasSuffix(mediaType, "+json") {
		return []json.RawMessage{text}, nil
	}
	base.Text = string(text)
	return encode(base)
}

func chunkSources(base source, semantic *data.Semantic) (sources []source) {
	for _, chunk := range semantic.GetChunks() {
		s := base
		s.ChunkID, s.Chunk = chunk.GetChunkId(), new(chunk.GetChunkNumber())
		s.Text, s.Vector = chunk.GetEmbeddingInfo().GetTextContent(), chunk.GetEmbeddingInfo().GetVector()
		for _, annotation := range chunk.GetAnnotations() {
			s.Labels = append(s.Labels, annotation.GetLabel())
		}
		sources = append(sources, s)
	}
	return sources
}

func readText(part *pipestream.Entity) ([]byte, error) {
	text, err := io.ReadAll(io.LimitReader(part.Body, maxSource+1))
	switch {
	case err != nil:
		return nil, err
	case len(text) > maxSource:
		return nil, &pipestream.Error{Code: pipestream.CodeEntityTooLarge, Reason: fmt.Sprintf("it is above %d bytes: split it, or set IndexOptions.Sources", maxSource)}
	case !utf8.Valid(text) || part.ContentType == data.ContentType:
		return nil, &pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: "it is not UTF-8 text: transform it, or set IndexOptions.Sources"}
	}
	return bytes.TrimPrefix(text, []byte("\ufeff")), nil
}

func encode(sources ...source) (encoded []json.RawMessage, _ error) {
	for _, s := range sources {
		text, err := json.Marshal(s)
		if err != nil {
			return nil, err
		}
		encoded = append(encoded, text)
	}
	return encoded, nil
}
