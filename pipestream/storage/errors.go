package storage

import (
	"fmt"

	"github.com/triwire/triwire/pipestream"
)

// invalid returns the error for a reference or a Vault that cannot be used.
func invalid(format string, args ...any) error {
	return &pipestream.Error{Code: pipestream.CodeEntityInvalid, Reason: fmt.Sprintf(format, args...)}
}

// corrupt returns the error for bytes that are not those that were stored.
func corrupt(format string, args ...any) error {
	return &pipestream.Error{Code: pipestream.CodeIntegrity, Reason: fmt.Sprintf(format, args...)}
}
