package lazilyrtc

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/backoff"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

// Serve joins the signaling session at url, and serves each peer that makes an offer.
// It fails if it cannot join. Later it joins again whenever it has to, and open channels
// carry on meanwhile. When ctx ends, it cuts them off and returns nil. Only that ends it:
// once server is closed, each peer is turned away.
func Serve(ctx context.Context, server *lazily.Server, url string, opts *Options) error {
	a := &answerer{server: server, opts: opts.withDefaults()}
	a.opening = make(chan struct{}, a.opts.MaxOpening)
	defer a.peers.Wait()
	waits := backoff.Backoff{Min: 50 * time.Millisecond, Max: 5 * time.Second}
	for first := true; ; first = false {
		client, err := signaling.Join(ctx, url, cmp.Or(a.opts.ID, 1), a.opts.Signaling)
		if err == nil {
			waits.Reset()
			err = cmp.Or(a.answer(ctx, client), client.Close())
		} else if first && ctx.Err() == nil {
			return err
		}
		if ctx.Err() == nil {
			a.opts.Logger.Warn("lazilyrtc: joining again", "error", err)
		}
		if _ = waits.Wait(ctx); ctx.Err() != nil {
			return nil
		}
	}
}

type remoteKey struct{}

// Remote returns the ID that a peer has in the signaling session, from the context that
// Authorize is given. The signaling server sets it, so it is as good as that server's
// Authenticate. ok is false for a peer of another transport.
func Remote(ctx context.Context) (id lazily.PeerID, ok bool) {
	id, ok = ctx.Value(remoteKey{}).(lazily.PeerID)
	return id, ok
}

type answerer struct {
	server  *lazily.Server
	opts    *Options
	opening chan struct{} // has a token for each
	peers   sync.WaitGroup
}

// A caller is a peer that has been heard from. Its candidates may come before its offer.
type caller struct {
	*negotiation
	done   context.Context
	cancel context.CancelFunc
	began  bool
}

func (a *answerer) answer(ctx context.Context, client *signaling.Client) error {
	callers := map[lazily.PeerID]*caller{}
	for {
		m, err := client.Recv(ctx)
		if _, refusal := errors.AsType[*signaling.Error](err); refusal {
			a.opts.Logger.Info("lazilyrtc: the signaling server refuses", "error", err)
		} else if err != nil {
			return err
		}
		if m.Type != signaling.ICE && (m.Type != signaling.Offer || m.SDP == "") {
			continue
		}
		for id, c := range callers {
			// A second offer says that the first was given up.
			if c.done.Err() != nil || id == m.From && c.began && m.Type == signaling.Offer {
				c.cancel()
				delete(callers, id)
			}
		}
		c := callers[m.From]
		if c == nil {
			if m.Type == signaling.ICE && len(callers) >= a.opts.MaxOpening {
				continue
			}
			c = &caller{negotiation: newNegotiation(client, m.From, a.opts)}
			c.done, c.cancel = a.opts.opening(ctx)
			callers[m.From] = c
		}
		if c.hear(m); m.Type == signaling.Offer {
			a.begin(ctx, c, m.SDP)
		}
	}
}

func (a *answerer) begin(ctx context.Context, c *caller, offer string) {
	select {
	case a.opening <- struct{}{}:
	default:
		c.cancel()
		a.opts.Logger.Warn("lazilyrtc: too many channels are opening (Options.MaxOpening)", "peer", uint64(c.peer))
		return
	}
	c.began = true
	a.peers.Go(func() {
		conn, err := c.open(c.done, offer)
		c.cancel()
		<-a.opening
		if err == nil {
			_ = a.server.ServeConn(context.WithValue(ctx, remoteKey{}, c.peer), conn) // it logs what is worth knowing
		} else if ctx.Err() == nil {
			a.opts.Logger.Warn("lazilyrtc: no channel", "peer", uint64(c.peer), "error", err)
		}
	})
}
