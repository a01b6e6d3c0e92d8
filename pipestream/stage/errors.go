package stage

import (
	"errors"
	"fmt"
	"log/slog"
	"strconv"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/internal/family"
)

// errorf returns an error that fails an entity with a code.
func errorf(code pipestream.Code, format string, args ...any) error {
	return &pipestream.Error{Code: code, Reason: fmt.Sprintf(format, args...)}
}

// crashError returns an error whose text a peer may see. The panic's value and stack are only in its Err.
func crashError(crash *guard.PanicError) error {
	return &pipestream.Error{Code: pipestream.CodeHandlerFailed, Reason: crash.Redacted(), Err: crash}
}

func logPanic(log *slog.Logger, crash *guard.PanicError) {
	log.Error("pipestream: panic", "in", crash.Name, "value", crash.Value, "stack", string(crash.Stack))
}

// isPause reports whether a Handler has asked to yield or to defer.
func isPause(err error) bool {
	_, isYield := errors.AsType[*pipestream.Yield](err)
	_, isDeferral := errors.AsType[*pipestream.Deferral](err)
	return isYield || isDeferral
}

// entityName is what an error calls the entity that is being split.
func entityName(e *entity) string {
	if path, ok := e.Lookup(KeyPath); ok {
		return strconv.Quote(path)
	}
	return "the entity"
}

// partName is what an error calls a part of whole. number counts from 1.
func partName(part pipestream.Header, whole *entity, number int64) string {
	numbered := "part " + strconv.FormatInt(number, 10)
	path, hasPath := part.Metadata[KeyPath]
	if !hasPath {
		return numbered
	}
	if path == pathOf(whole) {
		return strconv.Quote(path) + ", " + numbered
	}
	return strconv.Quote(path)
}

// A retriedError is the failure of a part that has had all the retries of its entity's policy.
type retriedError struct{ error }

func (e retriedError) Unwrap() error { return e.error }

func (retriedError) Is(target error) bool { return target == family.ErrRetried }
