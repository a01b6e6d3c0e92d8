// Package lazilyrtc carries lazily over a reliable, ordered WebRTC data channel.
//
// Both ends meet in a session of a signaling server. The producer waits there with
// [Serve], and each replica makes it an offer with a [Dialer]. When a channel fails,
// the replica signals again and gets a Snapshot.
package lazilyrtc

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/pion/webrtc/v4"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

// Options configure either end. Nil and the zero value give the defaults.
type Options struct {
	// ID is this end's in the signaling session. The default is 1 for [Serve], and
	// a random one for each attempt of a [Dialer].
	ID lazily.PeerID
	// Signaling has the credentials for the signaling server.
	Signaling *signaling.Options
	// Configuration has the STUN and TURN servers. By default there are none, so peers have to reach each other directly.
	Configuration webrtc.Configuration
	// Configure, if set, may change pion's settings for each connection, such as its ports.
	Configure func(*webrtc.SettingEngine)
	// Bare sends each frame as one message, without its length, as the Rust and JavaScript
	// implementations do. Both ends have to agree. A frame then has to fit 256 KiB, and so
	// has a Snapshot unless it can go in parts: see [lazily.Options.MaxMessageBytes].
	Bare bool
	// Timeout is how long a channel may take to open, and a peer may be unreachable. The default is 30 seconds.
	Timeout time.Duration
	// MaxOpening bounds the channels that Serve is opening. Further offers are ignored. The default is 256.
	MaxOpening int
	// Logger is told of Serve's channels that do not open. By default nothing is logged.
	Logger *slog.Logger
}

const (
	defaultTimeout    = 30 * time.Second
	defaultMaxOpening = 256
)

func (o *Options) withDefaults() *Options {
	opts := option.Copy(o)
	option.Default(&opts.Timeout, defaultTimeout)
	option.Default(&opts.MaxOpening, defaultMaxOpening)
	option.DefaultLogger(&opts.Logger)
	return &opts
}

// withOpeningTimeout returns the context within which a channel has to open.
func (o *Options) withOpeningTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	cause := fmt.Errorf("lazilyrtc: no channel in %v (Options.Timeout)", o.Timeout)
	return context.WithTimeoutCause(ctx, o.Timeout, cause)
}
