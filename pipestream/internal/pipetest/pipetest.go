// Package pipetest has the helpers that the tests of several packages share.
package pipetest

import (
	"context"
	"testing"
	"time"

	"github.com/triwire/triwire/pipestream/pipestreamtest"
)

// hangTimeout is far longer than any test takes, even on a busy machine.
const hangTimeout = 2 * time.Minute

// Context returns a context for a test's calls, whose deadline turns a hang into a failure.
func Context(tb testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(tb.Context(), hangTimeout)
	tb.Cleanup(cancel)
	return ctx
}

// Connect is [pipestreamtest.Connect], for tests that import this package with a dot.
var Connect = pipestreamtest.Connect

// Must returns v, for a call that a test does not expect to fail.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
