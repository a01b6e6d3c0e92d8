package listen

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
)

// WebServer returns an HTTP server for handler, whose requests end when ctx does.
func WebServer(ctx context.Context, handler http.Handler) *http.Server {
	unused := &unusedConns{conns: make(map[net.Conn]struct{})}
	server := &http.Server{
		Handler:           handler,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ReadHeaderTimeout: 10 * time.Second,
		WriteTimeout:      time.Minute,
		IdleTimeout:       time.Minute,
		ErrorLog:          slog.NewLogLogger(cli.Logger().Handler(), slog.LevelWarn),
		ConnState:         unused.track,
	}
	server.RegisterOnShutdown(unused.closeAll)
	return server
}

// unusedConns are the connections that have sent no request yet, such as those that
// a browser opens in advance. Shutdown would wait seconds for them, and they are owed nothing.
type unusedConns struct {
	mu    sync.Mutex
	conns map[net.Conn]struct{}
}

func (u *unusedConns) track(conn net.Conn, state http.ConnState) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if state == http.StateNew {
		u.conns[conn] = struct{}{}
	} else {
		delete(u.conns, conn)
	}
}

func (u *unusedConns) closeAll() {
	u.mu.Lock()
	defer u.mu.Unlock()
	for conn := range u.conns {
		_ = conn.Close()
	}
}
