// Package lazilyrtc carries lazily over a reliable, ordered WebRTC data channel.
//
// Both ends meet in a session of a signaling server. The producer waits there with
// [Serve], and each replica makes it an offer with a [Dialer]. When a channel fails,
// the replica signals again and gets a Snapshot.
package lazilyrtc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/pion/webrtc/v4"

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
	// implementations do. Both ends have to agree. A Snapshot then has to fit 256 KiB.
	Bare bool
	// Timeout is how long a channel may take to open, and a peer may be unreachable. The default is 30 seconds.
	Timeout time.Duration
	// MaxOpening bounds the channels that Serve is opening. Further offers are ignored. The default is 256.
	MaxOpening int
	// Logger is told of Serve's channels that do not open. By default nothing is logged.
	Logger *slog.Logger
}

func (o *Options) withDefaults() *Options {
	opts := *cmp.Or(o, new(Options))
	opts.Timeout = cmp.Or(max(opts.Timeout, 0), 30*time.Second)
	opts.MaxOpening = cmp.Or(max(opts.MaxOpening, 0), 256)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	return &opts
}

func (o *Options) opening(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, o.Timeout, fmt.Errorf("lazilyrtc: no channel in %v (Options.Timeout)", o.Timeout))
}

// Dialer is for [lazily.Connect] to the peer producer, in the signaling session at a
// URL such as wss://host/session/shop. It is in the session only until a channel is open.
func Dialer(url string, producer lazily.PeerID, opts *Options) lazily.Dialer {
	opts = opts.withDefaults()
	return func(ctx context.Context) (io.ReadWriteCloser, error) {
		ctx, cancel := opts.opening(ctx)
		defer cancel()
		client, err := signaling.Join(ctx, url, cmp.Or(opts.ID, 1+rand.N[lazily.PeerID](1<<53-1)), opts.Signaling)
		if err != nil {
			return nil, err
		}
		ctx, fail := context.WithCancelCause(ctx)
		n := newNegotiation(client, producer, opts)
		heard := make(chan struct{})
		go func() {
			defer close(heard)
			fail(n.listen(ctx))
		}()
		conn, err := n.open(ctx, "")
		fail(nil)
		<-heard
		return conn, cmp.Or(err, client.Close())
	}
}

// listen passes on what the producer says, for a client that has no other business.
func (n *negotiation) listen(ctx context.Context) error {
	for {
		m, err := n.client.Recv(ctx)
		switch {
		case err != nil:
			return err
		case m.Type == signaling.PeerLeft && m.Peer == n.peer:
			return errors.New("lazilyrtc: the producer has left the session")
		case m.From == n.peer:
			n.hear(m)
		}
	}
}
