package pipestream_test

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/pipestreamtest"
	"github.com/triwire/triwire/pipestream/stage"
)

// connectInPieces serves s, and returns a connection that cuts a pipe into pieces of four bytes.
func connectInPieces(t *testing.T, s *pipestream.Server) *pipestream.Conn {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	require.NoError(t, err)
	s.TLSConfig = pipestreamtest.ServerTLS()
	go func() { _ = s.Serve(t.Context(), socket) }()
	t.Cleanup(func() { s.Close() })

	uri := "pipestream://" + socket.LocalAddr().String() + "/test"
	conn, err := pipestream.Dial(t.Context(), uri, pipestreamtest.ClientTLS(), &pipestream.Options{PartSize: 4})
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func TestTheStagesOfATreeHaveAttemptsAsALeafDoes(t *testing.T) {
	retry := pipestream.Policy{OnFailure: pipestream.Retry, OnTimeout: pipestream.Retry, RetryDelay: -1}
	timed := retry
	timed.Timeout = 300 * time.Millisecond
	timed.Retries = 50
	fail := func(err error) func(context.Context) error {
		return func(context.Context) error { return err }
	}

	for name, c := range map[string]struct {
		policy pipestream.Policy
		first  func(context.Context) error
		want   string // is in the error, or empty for success
	}{
		"a retry":           {retry, fail(io.ErrClosedPipe), ""},
		"a yield":           {pipestream.Policy{}, fail(&pipestream.Yield{After: time.Nanosecond}), ""},
		"a timeout":         {timed, func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }, ""},
		"a permanent error": {retry, fail(pipestream.Permanent(errors.New("no good"))), "no good"},
		"a deferral":        {pipestream.Policy{}, fail(&pipestream.Deferral{}), "cannot defer"},
		"the action Defer":  {pipestream.Policy{OnFailure: pipestream.Defer}, fail(errors.New("no good")), "no good"},
	} {
		t.Run(name, func(t *testing.T) {
			var calls atomic.Int32
			whole := pipestream.HandlerFunc(func(ctx context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
				if _, err := io.Copy(w, e.Body); err != nil {
					return err
				}
				if calls.Add(1) == 1 {
					return c.first(ctx)
				}
				return nil
			})
			conn := connectInPieces(t, &pipestream.Server{Handler: stage.Rehydrate(whole), MaxHandlers: 1})

			var result strings.Builder
			src := struct{ io.Reader }{strings.NewReader("one, two, three")}
			_, err := conn.Process(t.Context(), &result, pipestream.Header{Policy: &c.policy}, src)
			if c.want != "" {
				require.ErrorContains(t, err, c.want)
				require.EqualValues(t, 1, calls.Load())
				return
			}
			require.NoError(t, err)
			require.Equal(t, "one, two, three", result.String())
		})
	}
}
