package transfer

import (
	"io"

	"github.com/triwire/triwire/cmd/triwire/internal/output"
)

// partialSuffix follows the name of a result that lacks parts.
const partialSuffix = ".partial"

// A resultFile is the result of one Source, while it is being written.
type resultFile struct {
	source  Source
	out     output.File // nil if it could not be created
	partial bool        // parts are missing, which the policy tolerates
	err     error       // the first failure, after which nothing is written
}

func (f *resultFile) fail(err error) {
	if f.err == nil {
		f.err = err
	}
}

func (f *resultFile) write(body io.Reader) {
	if f.err == nil {
		_, f.err = io.Copy(f.out, body)
	}
}

// finish commits the result, or discards it after a failure.
func (f *resultFile) finish() {
	if f.err == nil {
		suffix := ""
		if f.partial {
			suffix = partialSuffix
		}
		f.err = f.out.Commit(suffix)
	}
	if f.err != nil && f.out != nil {
		f.out.Discard()
	}
}
