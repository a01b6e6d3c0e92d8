package lazilyrtc

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/redial"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

// defaultProducerID is the ID with which Serve joins, unless Options.ID gives another.
const defaultProducerID = 1

// The bounds of the pause before Serve joins again.
const (
	minRejoinWait = 50 * time.Millisecond
	maxRejoinWait = 5 * time.Second
)

// Serve joins the signaling session at url, and serves each peer that makes an offer.
// It fails if it cannot join. Later it joins again whenever it has to, and open channels
// carry on meanwhile. When ctx ends, it cuts them off and returns nil. Only that ends it:
// once server is closed, each peer is turned away.
//
// A peer may restart ICE with another offer, under the same ID, and its channel then goes on.
func Serve(ctx context.Context, server *lazily.Server, url string, opts *Options) error {
	opts = opts.withDefaults()
	a := &answerer{server: server, opts: opts, opening: make(chan struct{}, opts.MaxOpening)}
	defer a.peers.Wait()

	loop := redial.Loop{
		MinWait: minRejoinWait,
		MaxWait: maxRejoinWait,
		OnRetry: func(err error) { opts.Logger.Warn("lazilyrtc: joining again", "error", err) },
	}
	everJoined := false
	err := loop.Run(ctx, func() (redial.Outcome, error) {
		client, err := signaling.Join(ctx, url, cmp.Or(opts.ID, defaultProducerID), opts.Signaling)
		if err != nil && !everJoined {
			return redial.Refused, err
		}
		if err != nil {
			return redial.Failed, err
		}
		defer client.Close()
		everJoined = true
		return redial.Connected, a.answer(ctx, client)
	})
	if stopped := ctx.Err() != nil; stopped {
		return nil
	}
	return err
}

// remoteKey is the context key of a peer's ID in the signaling session.
type remoteKey struct{}

// Remote returns the ID that a peer has in the signaling session, from the context that
// Authorize is given. The signaling server sets it, so it is as good as that server's
// Authenticate. ok is false for a peer of another transport.
func Remote(ctx context.Context) (id lazily.PeerID, ok bool) {
	id, ok = ctx.Value(remoteKey{}).(lazily.PeerID)
	return id, ok
}

// An answerer is the state of one call of Serve, which outlasts its signaling clients.
type answerer struct {
	server  *lazily.Server
	opts    *Options
	opening chan struct{} // holds a token for each channel that is opening
	open    openChannels
	peers   sync.WaitGroup
}

// A caller is a peer that has been heard from. Its candidates may come before its offer.
type caller struct {
	*negotiation
	ctx      context.Context // ends with the negotiation, or once that has taken too long
	cancel   context.CancelFunc
	answered bool // an offer of the caller's is being answered
}

// answer takes up the offers that come to client, and returns why that ended.
func (a *answerer) answer(ctx context.Context, client *signaling.Client) error {
	callers := map[lazily.PeerID]*caller{}
	for {
		m, err := client.Recv(ctx)
		if _, refused := errors.AsType[*signaling.Error](err); refused {
			a.opts.Logger.Info("lazilyrtc: the signaling server refuses", "error", err)
			continue
		}
		if err != nil {
			return err
		}

		isOffer := m.Type == signaling.Offer && m.SDP != ""
		if !isOffer && m.Type != signaling.ICE {
			continue
		}
		dropFinished(callers, m)

		c := callers[m.From]
		if c == nil {
			if !isOffer && len(callers) >= a.opts.MaxOpening {
				continue
			}
			c = &caller{negotiation: newNegotiation(client, m.From, a.opts)}
			c.ctx, c.cancel = a.opts.withOpeningTimeout(ctx)
			callers[m.From] = c
		}
		if isOffer {
			a.begin(ctx, c, m.SDP)
		} else {
			c.deliver(m)
		}
	}
}

// dropFinished removes the callers whose negotiation has ended, or is superseded
// by m: a second offer says that the first was given up.
func dropFinished(callers map[lazily.PeerID]*caller, m signaling.Message) {
	for id, c := range callers {
		superseded := id == m.From && c.answered && m.Type == signaling.Offer
		if superseded || c.ctx.Err() != nil {
			c.cancel()
			delete(callers, id)
		}
	}
}

// begin answers an offer on a goroutine of its own, unless too many channels are opening.
func (a *answerer) begin(ctx context.Context, c *caller, offer string) {
	select {
	case a.opening <- struct{}{}:
	default:
		c.cancel()
		a.opts.Logger.Warn("lazilyrtc: too many channels are opening (Options.MaxOpening)", "peer", uint64(c.peer))
		return
	}
	c.answered = true

	// The time to open counts from the offer, and not from a stray candidate before it.
	c.cancel()
	c.ctx, c.cancel = a.opts.withOpeningTimeout(ctx)

	if existing := a.open.find(originOf(c.peer, offer)); existing != nil {
		a.peers.Go(func() { a.restart(c, existing, offer) })
		return
	}
	a.peers.Go(func() { a.serve(ctx, c, offer) })
}

// restart answers a caller's offer for the channel that it has, and gives back its token.
func (a *answerer) restart(c *caller, existing *channel, offer string) {
	defer c.cancel()
	err := c.answerAgain(c.ctx, existing, offer)
	<-a.opening
	if err == nil {
		// The candidates that follow are taken for as long as a channel may take to open.
		_ = c.applyUntil(c.ctx, existing, nil)
		return
	}

	wasSuperseded := errors.Is(err, context.Canceled)
	if !wasSuperseded && existing.ctx.Err() == nil {
		a.opts.Logger.Warn("lazilyrtc: no restart, so the channel is closed", "peer", uint64(c.peer), "error", err)
		_ = existing.Close() // the peer would otherwise wait on a channel that looks open
	}
}

// serve opens a caller's channel, gives back its token, and serves it.
func (a *answerer) serve(ctx context.Context, c *caller, offer string) {
	conn, err := c.open(c.ctx, offer)
	c.cancel()
	<-a.opening
	if err != nil {
		if ctx.Err() == nil {
			a.opts.Logger.Warn("lazilyrtc: no channel", "peer", uint64(c.peer), "error", err)
		}
		return
	}

	from := originOf(c.peer, offer)
	opened, _ := graceful.Find[*channel](conn)
	a.open.add(from, opened)
	defer a.open.remove(from, opened)

	ctx = context.WithValue(ctx, remoteKey{}, c.peer)
	_ = a.server.ServeConn(ctx, conn) // the server logs what is worth knowing
}
