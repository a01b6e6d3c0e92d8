package signaling

import (
	"log/slog"
	"net/http"
	"time"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
)

const (
	defaultMaxConns        = 10_000
	defaultMaxMessageBytes = 1 << 20
	defaultTimeout         = 30 * time.Second
)

// Options configure a [Server] or a [Client]. Nil and the zero value give the defaults.
type Options struct {
	// Allow, unless it is nil, has a key for each peer that may join a Server's sessions,
	// with those that it may address. By default anyone may join, and address anyone.
	Allow map[lazily.PeerID][]lazily.PeerID
	// Authenticate, if set, decides whether a request may join as that peer.
	// Without it, an ID is only a claim, whatever Allow says. A panic in it refuses
	// that join, and is logged.
	Authenticate func(r *http.Request, session string, id lazily.PeerID) error
	// OriginPatterns names other hosts whose pages may connect, as for [path.Match].
	OriginPatterns []string
	// MaxConns bounds a Server's connections. The default is 10,000.
	MaxConns int
	// Logger is told of a Server's connections that fail. By default nothing is logged.
	Logger *slog.Logger

	// Header is sent by a Client, and is the place for credentials.
	Header http.Header
	// Client makes the request of Join. The default is [http.DefaultClient].
	Client *http.Client

	// MaxMessageBytes is the largest message. A Server also closes on a peer that has
	// left four times as much unread. The default is 1 MiB.
	MaxMessageBytes int
	// Timeout is how long the other end may leave pings unanswered, or take nothing
	// while a close waits for it. The default is 30 seconds.
	Timeout time.Duration
}

func (o *Options) withDefaults() Options {
	opts := option.Copy(o)
	option.Default(&opts.MaxConns, defaultMaxConns)
	option.DefaultLength(&opts.MaxMessageBytes, defaultMaxMessageBytes)
	option.Default(&opts.Timeout, defaultTimeout)
	option.DefaultLogger(&opts.Logger)
	return opts
}
