package stage

import (
	"maps"
	"strconv"

	"github.com/triwire/triwire/pipestream"
)

// The metadata that stages read and write.
const (
	// KeyPath names a file, with slashes. Its sender chooses it, so check it before using it as a path.
	KeyPath = "path"
	// KeyMissing counts the parts that a policy has let a whole go without.
	KeyMissing = "missing-parts"
	// KeySkipped counts the files that were left out without being failures, such as the links in an archive.
	KeySkipped = "skipped-parts"
	// KeyFailures names the parts that are missing, and then those that were left out, one
	// to a line and with the reason. It has as many as fit in [ParseOptions.MaxReportBytes].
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

// withMissing returns h with [KeyMissing].
func withMissing(h pipestream.Header, missing int64) pipestream.Header {
	return withMetadata(h, map[string]string{KeyMissing: strconv.FormatInt(missing, 10)})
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

// forwardedHeader is detachedHeader with all the metadata that e inherits, so that Lookup finds
// the same at another processor. What a tree lacks is not said of each of its parts.
func forwardedHeader(e *entity) pipestream.Header {
	h := detachedHeader(e)
	for above := e.Parent; above != nil; above = above.Parent {
		for key, value := range above.Metadata {
			_, isSet := h.Metadata[key]
			if !isSet && !isReportKey(key) {
				h.Metadata[key] = value
			}
		}
	}
	return h
}

// pathOf returns the path of e, or else of the nearest tree above it that has one.
func pathOf(e *entity) string {
	path, _ := e.Lookup(KeyPath)
	return path
}

// isNamed reports whether e has a document ID or a path.
func isNamed(e *entity) bool { return e.DocID != "" || pathOf(e) != "" }

// haveSameName reports whether two entities have the same document ID and path.
func haveSameName(a, b *entity) bool {
	return a.DocID == b.DocID && pathOf(a) == pathOf(b)
}
