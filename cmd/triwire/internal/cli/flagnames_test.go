package cli

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/option"
)

// A rewordedError has a message of its own, which need not quote its causes.
type rewordedError struct {
	message string
	causes  []error
}

func reworded(message string, causes ...error) error { return &rewordedError{message, causes} }

func (e *rewordedError) Error() string   { return e.message }
func (e *rewordedError) Unwrap() []error { return e.causes }

func TestDescribe(t *testing.T) {
	const depth, retry = option.Name("Options.MaxDepth"), option.Name("Options.RetryFor")
	deep := fmt.Errorf("too deep (%w)", depth)
	plain := errors.New("too deep (Options.MaxDepth)")
	for _, test := range []struct {
		err  error
		want string
	}{
		{plain, "too deep (Options.MaxDepth)"},
		{WithStatus(deep, ExitPartial), "too deep (--max-depth)"},
		{fmt.Errorf("slow (%w)", option.Name("Options.Timeout")), "slow (Options.Timeout)"},
		{fmt.Errorf("Options.MaxDepth: %w; see Options.MaxDepth", deep), "Options.MaxDepth: too deep (--max-depth); see Options.MaxDepth"},
		{fmt.Errorf("gone (%w): %w", retry, errors.New("no file Options.RetryFor")), "gone (--retry-for): no file Options.RetryFor"},
		{fmt.Errorf("gone (%w): %w", retry, deep), "gone (--retry-for): too deep (--max-depth)"},
		{errors.Join(deep, io.EOF, deep, plain), "too deep (--max-depth)\nEOF\ntoo deep (--max-depth)\ntoo deep (Options.MaxDepth)"},
		{reworded(plain.Error(), plain, depth), "too deep (--max-depth)"},
		{reworded(plain.Error(), depth, plain), "too deep (--max-depth)"},
		{reworded("nested (Options.MaxDepth)", deep), "nested (--max-depth)"},
		{reworded("nested", depth), "nested"},
	} {
		require.Equal(t, test.want, Describe(test.err))
	}
}

func TestTheLogNamesFlags(t *testing.T) {
	var log strings.Builder
	err := fmt.Errorf("too many (%w)", option.Name("Options.MaxSIDs"))
	newLogger(&log).Warn("dropped", "file", "Options.MaxSIDs", "error", err)
	require.Contains(t, log.String(), `file=Options.MaxSIDs error="too many (--max-sids)"`)
}
