package stage

import (
	"context"
	"errors"
)

// An unreadableError is the failure of one file of a folder or an archive. The files after it can still be read.
type unreadableError struct{ error }

func (e unreadableError) Unwrap() error { return e.error }

// isUnreadable reports whether err, from a part's Body, fails that part alone.
func isUnreadable(err error) bool {
	_, ok := errors.AsType[unreadableError](err)
	return ok
}

// An unreadableBody is the Body of a file that cannot even be opened.
type unreadableBody struct{ err error }

func (b unreadableBody) Read([]byte) (int, error) { return 0, b.err }

// unreadableErr returns why part has no payload to read, or nil if it has one.
func unreadableErr(part *entity) error {
	if body, ok := part.Body.(unreadableBody); ok {
		return body.err
	}
	return nil
}

// unreadableFile returns the part for such a file. isUnreadable holds for err.
func unreadableFile(name string, err error) *entity {
	return fileEntity(name, unreadableBody{err}, -1)
}

// repeatFailure yields, after the last part, the error of the first file that could not be
// read. It is for a loop that watches only the errors, and would take the parts for all sound.
func repeatFailure(yield func(*entity, error) bool, err error) {
	yield(&entity{Body: unreadableBody{err}}, err)
}

// isRepeat reports whether repeatFailure has yielded the pair. A loop that counts unreadable parts knows of that failure.
func isRepeat(part *entity, err error) bool {
	return err != nil && part != nil && unreadableErr(part) != nil
}

type skipReportKey struct{}

// withSkipReport returns a context for a Splitter, which calls report for each file that it leaves out.
func withSkipReport(ctx context.Context, report func(path, why string)) context.Context {
	return context.WithValue(ctx, skipReportKey{}, report)
}

// reportSkip tells the stage that runs a Splitter, if there is one, of a file that is left out.
func reportSkip(ctx context.Context, path, why string) {
	if report, ok := ctx.Value(skipReportKey{}).(func(path, why string)); ok {
		report(path, why)
	}
}
