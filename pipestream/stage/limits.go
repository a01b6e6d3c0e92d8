package stage

import (
	"cmp"
	"context"
	"iter"
	"strconv"

	"github.com/triwire/triwire/pipestream"
)

const bytesPerMB = 1e6

const (
	// minDefaultParts is the draft's limit for a megabyte, which a payload of any size may have.
	minDefaultParts = 1000
	// defaultPartsPerMB leaves room for chunks of text, which end at a paragraph or a line and so are often half full.
	defaultPartsPerMB = 4000
)

// splitWithinLimits yields the parts that split makes of e, under the limits of section 10.4 of
// the draft. Each part gets its depth, and the document ID and owner of e unless it has its own.
func splitWithinLimits(ctx context.Context, split Splitter, e *entity, opts *ParseOptions) iter.Seq2[*entity, error] {
	return func(yield func(*entity, error) bool) {
		depth := depthOf(e)
		if depth >= opts.MaxDepth {
			yield(nil, errorf(pipestream.CodeDepthExceeded,
				"%s: it has been split %d times already (ParseOptions.MaxDepth)", entityName(e), depth))
			return
		}

		// A payload of unknown size is allowed parts for the bytes that have been read so far.
		input := *e
		counter := &countingReader{src: e.Body}
		if e.Size < 0 {
			input.Body = counter
		}

		var parts int64
		for part, err := range split(ctx, &input) {
			if isRepeat(part, err) {
				continue
			}
			if err != nil {
				yield(nil, err)
				return
			}
			parts++
			if limit := opts.maxParts(max(e.Size, counter.n)); parts > limit {
				yield(nil, errorf(pipestream.CodeEntityTooLarge,
					"%s: there are more than %d parts (ParseOptions.PartsPerMB)", partName(part.Header, e, parts), limit))
				return
			}

			part.Header = withMetadata(part.Header, map[string]string{KeyDepth: strconv.Itoa(depth + 1)})
			part.DocID = cmp.Or(part.DocID, e.DocID)
			part.Owner = cmp.Or(part.Owner, e.Owner)
			if !yield(part, nil) {
				return
			}
		}
	}
}

// depthOf returns how many splits have led to e. A [KeyDepth] that is missing, malformed or negative counts as 0.
func depthOf(e *entity) int {
	text, _ := e.Lookup(KeyDepth)
	depth, _ := strconv.Atoi(text)
	return max(depth, 0)
}

// maxParts returns how many parts a payload of size bytes may have.
func (o *ParseOptions) maxParts(size int64) int64 {
	megabytes := float64(size) / bytesPerMB
	if o.PartsPerMB <= 0 {
		return max(int64(defaultPartsPerMB*megabytes), minDefaultParts)
	}
	return int64(float64(o.PartsPerMB) * max(megabytes, 1))
}
