package listen

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// WebServer returns an HTTP server for handler, whose requests end when ctx does.
func WebServer(ctx context.Context, handler http.Handler) *http.Server {
	return &http.Server{
		Handler:           handler,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second,
		WriteTimeout:      time.Minute,
		IdleTimeout:       time.Minute,
		ErrorLog:          slog.NewLogLogger(cli.Logger().Handler(), slog.LevelWarn),
	}
}
