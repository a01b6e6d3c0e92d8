package lazilycmd

import (
	"slices"
	"strings"

	"github.com/triwire/triwire/cmd/triwire/internal/cli"
	"github.com/triwire/triwire/internal/redact"
)

var schemes = []string{"unix", "tcp", "tls", "ws", "wss"}

// An endpoint is the URL of a producer, cut at "://".
type endpoint struct {
	scheme string
	rest   string // a socket's path, or HOST:PORT and perhaps a path
}

func parseEndpoint(url string) (endpoint, error) {
	scheme, rest, _ := strings.Cut(url, "://")
	if !slices.Contains(schemes, scheme) || rest == "" {
		return endpoint{}, cli.UsageError("%q is not unix://PATH, or tcp://, tls://, ws:// or wss:// and HOST:PORT", redact.URL(url))
	}
	return endpoint{scheme: scheme, rest: rest}, nil
}

func (e endpoint) isWebSocket() bool { return e.scheme == "ws" || e.scheme == "wss" }
func (e endpoint) usesTLS() bool     { return e.scheme == "tls" || e.scheme == "wss" }

// hostAndPath cuts the rest at its first slash. It has no meaning for a Unix socket.
func (e endpoint) hostAndPath() (hostPort, path string) {
	hostPort, path, _ = strings.Cut(e.rest, "/")
	return hostPort, path
}
