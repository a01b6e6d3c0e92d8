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
	// maxQueued is how many of a peer's messages wait for one negotiation. More are dropped.
	maxQueued = 64
	// maxCandidateBytes is the longest ICE candidate that is taken.
	maxCandidateBytes = 1024
)

// A negotiation opens one channel to a peer.
type negotiation struct {
	client *signaling.Client
	peer   lazily.PeerID
	opts   *Options
	inbox  chan signaling.Message // the peer's answer and candidates
}

func newNegotiation(client *signaling.Client, peer lazily.PeerID, opts *Options) *negotiation {
	return &negotiation{
		client: client,
		peer:   peer,
		opts:   opts,
		inbox:  make(chan signaling.Message, maxQueued),
	}
}

// deliver queues a message of the peer's, if it is of use and there is room. It never blocks.
func (n *negotiation) deliver(m signaling.Message) {
	isCandidate := m.Type == signaling.ICE && len(m.Candidate) <= maxCandidateBytes
	if m.Type != signaling.Answer && !isCandidate {
		return
	}
	select {
	case n.inbox <- m:
	default:
	}
}

// open answers an offer, or makes one if that is empty, and returns the channel once it is open.
func (n *negotiation) open(ctx context.Context, offer string) (io.ReadWriteCloser, error) {
	c, err := newChannel(n.opts)
	if err != nil {
		return nil, err
	}

	err = n.describe(ctx, c, offer)
	if err == nil {
		err = n.await(ctx, c)
	}
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
		_ = c.Close()
		return nil, err
	}

	c.flushOnClose.Store(offer == "")
	if n.opts.Bare {
		return newBareChannel(c), nil
	}
	return c, nil
}

// describe sends the peer our offer or answer, once all our candidates are known.
func (n *negotiation) describe(ctx context.Context, c *channel, offer string) error {
	var ours webrtc.SessionDescription
	var err error
	if offer == "" {
		ours, err = createOffer(c)
	} else {
		ours, err = createAnswer(c, offer)
	}
	if err != nil {
		return fmt.Errorf("lazilyrtc: %w", err)
	}

	gathered := webrtc.GatheringCompletePromise(c.pc)
	if err := c.pc.SetLocalDescription(ours); err != nil {
		return fmt.Errorf("lazilyrtc: %w", err)
	}
	select {
	case <-gathered:
	case <-ctx.Done():
		return context.Cause(ctx)
	}

	// The client is shared, and would be closed by a context that ended in a write.
	return n.sendDescription(context.WithoutCancel(ctx), c.pc.LocalDescription())
}

func createOffer(c *channel) (webrtc.SessionDescription, error) {
	dc, err := c.pc.CreateDataChannel(label, nil)
	if err != nil {
		return webrtc.SessionDescription{}, err
	}
	c.adopt(dc)
	return c.pc.CreateOffer(nil)
}

func createAnswer(c *channel, offer string) (webrtc.SessionDescription, error) {
	theirs := webrtc.SessionDescription{Type: webrtc.SDPTypeOffer, SDP: offer}
	if err := c.pc.SetRemoteDescription(theirs); err != nil {
		return webrtc.SessionDescription{}, err
	}
	return c.pc.CreateAnswer(nil)
}

// sendDescription sends a description, and then each of its candidates again.
// Some peers take candidates only from the description, and some only one by one.
func (n *negotiation) sendDescription(ctx context.Context, ours *webrtc.SessionDescription) error {
	description := signaling.Message{Type: signaling.Offer, To: n.peer, SDP: ours.SDP}
	if ours.Type == webrtc.SDPTypeAnswer {
		description.Type = signaling.Answer
	}
	if err := n.client.Send(ctx, description); err != nil {
		return err
	}

	for line := range strings.Lines(ours.SDP) {
		if !strings.HasPrefix(line, "a=candidate:") {
			continue
		}
		candidate := strings.TrimSpace(strings.TrimPrefix(line, "a="))
		if err := n.client.Send(ctx, signaling.Message{Type: signaling.ICE, To: n.peer, Candidate: candidate}); err != nil {
			return err
		}
	}
	return nil
}

// await applies the peer's answer and candidates until the channel opens.
func (n *negotiation) await(ctx context.Context, c *channel) error {
	return n.applyUntil(ctx, c, c.opened)
}

// applyUntil applies the peer's answer and candidates until done is closed, or ctx or the channel ends.
func (n *negotiation) applyUntil(ctx context.Context, c *channel, done <-chan struct{}) error {
	var candidates []webrtc.ICECandidateInit // pion takes none before the peer's description
	for {
		var m signaling.Message
		select {
		case <-done:
			return nil
		case <-c.ctx.Done():
			return context.Cause(c.ctx)
		case <-ctx.Done():
			return context.Cause(ctx)
		case m = <-n.inbox:
		}

		switch {
		case m.Type == signaling.ICE && len(candidates) < maxQueued:
			candidates = append(candidates, parseCandidate(m.Candidate))
		case m.Type == signaling.Answer && c.pc.RemoteDescription() == nil:
			answer := webrtc.SessionDescription{Type: webrtc.SDPTypeAnswer, SDP: m.SDP}
			if err := c.pc.SetRemoteDescription(answer); err != nil {
				return fmt.Errorf("lazilyrtc: the answer: %w", err)
			}
		}

		if c.pc.RemoteDescription() != nil {
			for _, candidate := range candidates {
				_ = c.pc.AddICECandidate(candidate) // one that is unusable leaves the others
			}
			candidates = nil
		}
	}
}

// parseCandidate takes the bare line, and JavaScript's RTCIceCandidateInit as JSON.
func parseCandidate(text string) webrtc.ICECandidateInit {
	var candidate webrtc.ICECandidateInit
	if err := json.Unmarshal([]byte(text), &candidate); err != nil {
		candidate.Candidate = text
	}
	return candidate
}
