package stage

import (
	"errors"
	"fmt"
	"log/slog"
	"strconv"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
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

// partName is what an error calls a part. number counts from 1.
func partName(h pipestream.Header, number int64) string {
	if path, ok := h.Metadata[KeyPath]; ok {
		return strconv.Quote(path)
	}
	return "part " + strconv.FormatInt(number, 10)
}
