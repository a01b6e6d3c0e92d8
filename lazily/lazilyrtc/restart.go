package lazilyrtc

import (
	"context"
	"strings"
	"sync"

	"github.com/triwire/triwire/lazily"
)

// An origin identifies the peer connection that an offer comes from. A peer makes another
// offer from the same one to restart ICE, as a page does when its network changes.
type origin struct {
	peer lazily.PeerID
	// session is the ID in the "o=" line, which stays for the life of a connection (RFC 8829, section 5.2.2).
	session string
	// fingerprint is that of the certificate, to which the DTLS session is bound.
	fingerprint string
}

// originOf returns the origin of a peer's offer.
func originOf(peer lazily.PeerID, offer string) origin {
	o := origin{peer: peer}
	for line := range strings.Lines(offer) {
		line = strings.TrimSpace(line)
		if fingerprint, ok := strings.CutPrefix(line, "a=fingerprint:"); ok {
			o.fingerprint = fingerprint
		}
		if owner, ok := strings.CutPrefix(line, "o="); ok {
			_, afterName, _ := strings.Cut(owner, " ")
			o.session, _, _ = strings.Cut(afterName, " ")
		}
	}
	return o
}

// openChannels are the channels that Serve is serving. The zero value is ready, and is safe for concurrent use.
type openChannels struct {
	mu       sync.Mutex
	byOrigin map[origin]*channel
}

func (o *openChannels) add(from origin, c *channel) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.byOrigin == nil {
		o.byOrigin = make(map[origin]*channel)
	}
	o.byOrigin[from] = c
}

// remove forgets c, unless another channel has taken its place.
func (o *openChannels) remove(from origin, c *channel) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.byOrigin[from] == c {
		delete(o.byOrigin, from)
	}
}

// find returns the channel that came from an origin, or nil.
func (o *openChannels) find(from origin) *channel {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.byOrigin[from]
}

// answerAgain answers a later offer for a channel that is open. The channel and its session go on.
func (n *negotiation) answerAgain(ctx context.Context, c *channel, offer string) error {
	if err := c.describing.Lock(ctx); err != nil {
		return err
	}
	defer c.describing.Unlock()

	// An offer that supersedes this one must not find the connection with half a description.
	ctx, cancel := n.opts.withOpeningTimeout(c.ctx)
	defer cancel()
	return n.describe(ctx, c, offer)
}
