package stage

import (
	"maps"

	"github.com/triwire/triwire/pipestream"
)

// The metadata that stages read and write.
const (
	// KeyPath names a file, with slashes. Its sender chooses it, so check it before using it as a path.
	KeyPath = "path"
	// KeyMissing counts the parts that a policy has let a whole go without.
	KeyMissing = "missing-parts"
	// KeyFailures says what the first few of those were, one to a line.
	KeyFailures = "failures"
	// KeyDepth counts the splits that have led to a part, across processors.
	KeyDepth = "parse-depth"
)

// withMetadata returns h with its own copy of the metadata, which is not nil, and more laid over that.
func withMetadata(h pipestream.Header, more map[string]string) pipestream.Header {
	metadata := make(map[string]string, len(h.Metadata)+len(more))
	maps.Copy(metadata, h.Metadata)
	maps.Copy(metadata, more)
	h.Metadata = metadata
	return h
}

// detachedHeader returns a header that stands for e away from the trees above it, as at
// another processor. It has the path and the depth that e inherits, and no policy.
func detachedHeader(e *entity) pipestream.Header {
	h := withMetadata(e.Header, nil)
	for _, key := range []string{KeyPath, KeyDepth} {
		if value, ok := e.Lookup(key); ok {
			h.Metadata[key] = value
		}
	}
	h.Policy = nil
	return h
}
