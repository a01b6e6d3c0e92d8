package pipenats

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/guard"
	"github.com/triwire/triwire/pipestream"
)

func TestACrashIsLoggedAndTheGatewayGetsAFixedText(t *testing.T) {
	for name, crash := range map[string]func() error{
		"a panic": func() error { panic("a secret") },
		"an exit": func() error {
			runtime.Goexit()
			return nil
		},
		"an error whose methods panic": func() error { return (*fs.PathError)(nil) },
		"a nil Yield":                  func() error { return (*pipestream.Yield)(nil) },
		"an error with a stack": func() error {
			return fmt.Errorf("copying: %w", guard.Call("the destination", func() error { panic("a secret") }))
		},
	} {
		t.Run(name, func(t *testing.T) {
			var logged strings.Builder
			log := slog.New(slog.NewTextHandler(&logged, nil))
			h := pipestream.HandlerFunc(func(context.Context, *pipestream.ResultWriter, *pipestream.Entity) error {
				return crash()
			})
			got := runHandler(t.Context(), h, &pipestream.Entity{}, io.Discard, log)
			want := &failure{Code: pipestream.CodeHandlerFailed, Reason: "the handler panicked"}
			require.Equal(t, outcome{Failure: want}, got)
			require.Contains(t, logged.String(), `stack="goroutine `)
		})
	}
}
