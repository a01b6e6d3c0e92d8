// Package option gives the fields of an Options struct their defaults, and lets
// an error say which of them to change.
package option

import (
	"log/slog"

	"github.com/triwire/triwire/internal/framing"
	"github.com/triwire/triwire/internal/guard"
)

// Copy returns a copy of the caller's options to fill in, or the zero value for nil.
func Copy[T any](opts *T) T {
	if opts == nil {
		var zero T
		return zero
	}
	return *opts
}

// Default sets a count, size or duration to fallback unless it is positive.
func Default[T ~int | ~int64](field *T, fallback T) {
	if *field <= 0 {
		*field = fallback
	}
}

// DefaultLength is Default for a limit on what is held in memory. It also caps the
// limit, so that adding a header's length to it cannot overflow.
func DefaultLength(field *int, fallback int) {
	Default(field, fallback)
	*field = min(*field, framing.MaxLen)
}

// DefaultLogger sets a nil logger to one that logs nothing. It guards any other, since
// its handler is the application's code, and is called on the library's goroutines.
func DefaultLogger(field **slog.Logger) {
	if *field == nil {
		*field = slog.New(slog.DiscardHandler)
		return
	}
	*field = guard.Logger(*field)
}
