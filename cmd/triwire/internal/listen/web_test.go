package listen

import (
	"context"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
)

func TestShutdownDoesNotWaitForAnUnusedConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ln := slowlink.New(slowlink.Config{}).Listen()
		server := WebServer(t.Context(), http.NotFoundHandler())
		go func() { _ = server.Serve(ln) }()
		conn, err := ln.DialContext(t.Context(), "", "")
		require.NoError(t, err)
		defer conn.Close()
		synctest.Wait()

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.NoError(t, server.Shutdown(ctx))
		_, err = conn.Read(make([]byte, 1))
		require.ErrorIs(t, err, io.EOF)
	})
}
