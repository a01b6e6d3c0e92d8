// Package objectkey says which keys a store takes.
package objectkey

import (
	"fmt"
	"io/fs"
	"strings"

	"github.com/triwire/triwire/pipestream"
)

// Check refuses a key that some store or system could take for a way out of its place.
func Check(key string) error {
	if key != "." && fs.ValidPath(key) && !strings.ContainsAny(key, "\\\x00") {
		return nil
	}
	return &pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: fmt.Sprintf("the key %.200q is not a plain path inside its store", key)}
}
