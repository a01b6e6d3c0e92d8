package transfer

import (
	"fmt"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// maxFailures is how many lines the closing list holds. Once it is full, it is printed early.
const maxFailures = 10_000

// record counts a file that has ended, and tells OnFile of it.
func (t *Transfer) record(file *resultFile) {
	t.counts.Files++
	if file.err != nil {
		t.counts.Failed++
	} else if file.partial {
		t.counts.Partial++
	}

	if t.OnFile != nil {
		t.OnFile(file.source, file.err)
	}

	// The failure of a lone file is the error of Run, and so needs no line of its own.
	if file.err != nil && t.In.isFolder {
		t.listFailure(file.source.Name, file.err)
	}
}

// listFailure adds a line about a file or a part to the closing list.
func (t *Transfer) listFailure(what string, err error) {
	t.failures = append(t.failures, what+": "+cli.Describe(err))
	if len(t.failures) == maxFailures {
		t.printFailures()
	}
}

func (t *Transfer) printFailures() {
	for _, line := range t.failures {
		cli.Warn("%s", line)
	}
	t.failures = nil
}

// Finish prints the closing list, and returns an error unless every file is whole.
// runErr is what Run returned.
func (t *Transfer) Finish(runErr error) error {
	counts := t.counts
	t.printFailures()
	if counts.Skipped > 0 {
		cli.Warn("left out, as links or other special files: %d", counts.Skipped)
	}
	if runErr != nil {
		return runErr
	}

	var err error
	switch {
	case counts.Partial > 0:
		err = fmt.Errorf("%d of %d files lack parts, and %d failed", counts.Partial, counts.Files, counts.Failed)
	case counts.Failed > 0:
		err = fmt.Errorf("%d of %d files failed", counts.Failed, counts.Files)
	default:
		return nil
	}

	policyWasMet := t.toleratesMissingParts() && t.rootErr == nil
	if policyWasMet {
		return cli.WithStatus(err, cli.ExitPartial)
	}
	return err
}
