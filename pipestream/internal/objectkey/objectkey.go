// Package objectkey says which keys a store takes.
package objectkey

import (
	"fmt"
	"io/fs"
	"strings"

	"github.com/triwire/triwire/pipestream"
)

// Check refuses a key that could lead out of its store, in any kind of store and
// on any system. A good key is a relative path with forward slashes, and without
// an element that is empty, "." or "..".
func Check(key string) error {
	if key == "." || !fs.ValidPath(key) || strings.ContainsAny(key, "\\\x00") {
		return &pipestream.Error{
			Code:   pipestream.CodeEntityInvalid,
			Reason: fmt.Sprintf("the key %.200q is not a plain path inside its store", key),
		}
	}
	return nil
}
