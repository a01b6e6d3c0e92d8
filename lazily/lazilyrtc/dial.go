package lazilyrtc

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"sync"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

// maxRandomID is the largest integer that JavaScript holds exactly.
const maxRandomID = 1<<53 - 1

// Dialer is for [lazily.Connect] to the peer producer, in the signaling session at a
// URL such as wss://host/session/shop. It is in the session only until a channel is open.
// If the signaling server denies it entry, its error matches [lazily.ErrDenied] and ends a Replica.
func Dialer(url string, producer lazily.PeerID, opts *Options) lazily.Dialer {
	opts = opts.withDefaults()
	return func(ctx context.Context) (io.ReadWriteCloser, error) {
		return dial(ctx, url, producer, opts)
	}
}

func dial(ctx context.Context, url string, producer lazily.PeerID, opts *Options) (io.ReadWriteCloser, error) {
	ctx, cancel := opts.withOpeningTimeout(ctx)
	defer cancel()

	id := opts.ID
	if id == 0 {
		id = 1 + rand.N[lazily.PeerID](maxRandomID)
	}
	client, err := signaling.Join(ctx, url, id, opts.Signaling)
	if err != nil {
		return nil, err
	}

	ctx, stop := context.WithCancelCause(ctx)
	n := newNegotiation(client, producer, opts)
	var listening sync.WaitGroup
	listening.Go(func() { stop(n.listen(ctx)) })
	conn, err := n.open(ctx, "")
	stop(nil)
	listening.Wait()

	closeErr := client.Close()
	return conn, cmp.Or(err, closeErr)
}

// listen gives the negotiation what the producer says. It is for a signaling client that has no other use.
func (n *negotiation) listen(ctx context.Context) error {
	for {
		m, err := n.client.Recv(ctx)
		switch {
		case err != nil:
			return err
		case m.Type == signaling.PeerLeft && m.Peer == n.peer:
			return errors.New("lazilyrtc: the producer has left the session")
		case m.From == n.peer:
			n.deliver(m)
		}
	}
}
