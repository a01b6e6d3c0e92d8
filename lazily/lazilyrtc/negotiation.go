package lazilyrtc

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"strings"

	"github.com/pion/webrtc/v4"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

const (
	label = "lazily-ipc"
	// maxHeard is how many of a peer's messages wait for one negotiation. More are dropped.
	maxHeard = 64
)

// A negotiation opens one channel to a peer.
type negotiation struct {
	client *signaling.Client
	peer   lazily.PeerID
	opts   *Options
	heard  chan signaling.Message
}

func newNegotiation(client *signaling.Client, peer lazily.PeerID, opts *Options) *negotiation {
	return &negotiation{client, peer, opts, make(chan signaling.Message, maxHeard)}
}

func (n *negotiation) hear(m signaling.Message) {
	if m.Type == signaling.Answer || m.Type == signaling.ICE && len(m.Candidate) <= 1024 {
		select {
		case n.heard <- m:
		default:
		}
	}
}

// open answers an offer, or makes one if that is empty.
func (n *negotiation) open(ctx context.Context, offer string) (io.ReadWriteCloser, error) {
	c, err := newChannel(n.opts)
	if err != nil {
		return nil, err
	}
	if err = n.describe(ctx, c, offer); err == nil {
		err = n.await(ctx, c)
	}
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err, c.Close())
	}
	if n.opts.Bare {
		return newBare(c), nil
	}
	return c, nil
}

func (n *negotiation) describe(ctx context.Context, c *channel, offer string) (err error) {
	var ours webrtc.SessionDescription
	kind := signaling.Offer
	if offer == "" {
		var dc *webrtc.DataChannel
		if dc, err = c.pc.CreateDataChannel(label, nil); err == nil {
			c.adopt(dc)
			ours, err = c.pc.CreateOffer(nil)
		}
	} else if kind, err = signaling.Answer, c.pc.SetRemoteDescription(webrtc.SessionDescription{Type: webrtc.SDPTypeOffer, SDP: offer}); err == nil {
		ours, err = c.pc.CreateAnswer(nil)
	}
	gathered := webrtc.GatheringCompletePromise(c.pc)
	if err == nil {
		err = c.pc.SetLocalDescription(ours)
	}
	if err != nil {
		return fmt.Errorf("lazilyrtc: %w", err)
	}
	select {
	case <-gathered:
	case <-ctx.Done():
		return context.Cause(ctx)
	}

	// Some peers take candidates only from the description, and some only one by one.
	// The client is shared, and would be closed by a context that ended in a write.
	ctx = context.WithoutCancel(ctx)
	sdp := c.pc.LocalDescription().SDP
	err = n.client.Send(ctx, signaling.Message{Type: kind, To: n.peer, SDP: sdp})
	for line := range strings.Lines(sdp) {
		if err == nil && strings.HasPrefix(line, "a=candidate:") {
			err = n.client.Send(ctx, signaling.Message{Type: signaling.ICE, To: n.peer, Candidate: strings.TrimSpace(line[len("a="):])})
		}
	}
	return err
}

func (n *negotiation) await(ctx context.Context, c *channel) error {
	var early []webrtc.ICECandidateInit
	for {
		select {
		case <-c.opened:
			return nil
		case <-c.ctx.Done():
			return context.Cause(c.ctx)
		case <-ctx.Done():
			return context.Cause(ctx)
		case m := <-n.heard:
			if m.Type == signaling.ICE && len(early) < maxHeard {
				early = append(early, parseCandidate(m.Candidate))
			} else if m.Type == signaling.Answer && c.pc.RemoteDescription() == nil {
				if err := c.pc.SetRemoteDescription(webrtc.SessionDescription{Type: webrtc.SDPTypeAnswer, SDP: m.SDP}); err != nil {
					return fmt.Errorf("lazilyrtc: the answer: %w", err)
				}
			}
		}
		if c.pc.RemoteDescription() != nil {
			for _, candidate := range early {
				_ = c.pc.AddICECandidate(candidate) // another may do
			}
			early = nil
		}
	}
}

// parseCandidate takes the bare line, and JavaScript's RTCIceCandidateInit as JSON.
func parseCandidate(text string) (candidate webrtc.ICECandidateInit) {
	if json.Unmarshal([]byte(text), &candidate) != nil {
		candidate.Candidate = text
	}
	return candidate
}
