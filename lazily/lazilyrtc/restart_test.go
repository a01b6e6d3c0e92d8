package lazilyrtc

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"github.com/pion/webrtc/v4"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

var candidateLine = regexp.MustCompile(`a=(candidate:.*)\r\n`)

// restartICE makes another offer for c, and trickles its candidates. The answer's are
// left out, so that only those that are trickled can make the connection.
func restartICE(v *venue, client *signaling.Client, c *channel) {
	offer := must(c.pc.CreateOffer(&webrtc.OfferOptions{ICERestart: true}))
	gathered := webrtc.GatheringCompletePromise(c.pc)
	require.NoError(v, c.pc.SetLocalDescription(offer))
	<-gathered
	ours := c.pc.LocalDescription().SDP
	require.NoError(v, client.Send(v.ctx, signaling.Message{Type: signaling.Offer, To: 1, SDP: candidateLine.ReplaceAllString(ours, "")}))

	m := must(client.Recv(v.ctx))
	for m.Type != signaling.Answer {
		m = must(client.Recv(v.ctx))
	}
	answer := webrtc.SessionDescription{Type: webrtc.SDPTypeAnswer, SDP: candidateLine.ReplaceAllString(m.SDP, "")}
	require.NoError(v, c.pc.SetRemoteDescription(answer))
	for _, line := range candidateLine.FindAllStringSubmatch(ours, -1) {
		require.NoError(v, client.Send(v.ctx, signaling.Message{Type: signaling.ICE, To: 1, Candidate: line[1]}))
	}
}

// openAsPage opens a channel to a producer, and returns it with a Replica and a new signaling client of the same ID.
func openAsPage(v *venue) (*lazily.Replica, *signaling.Client, *channel) {
	opts := &Options{ID: 2, Configure: onLoopback}
	v.serve(lazily.NewServer(new(lazily.State), nil), &Options{Configure: onLoopback})
	conn := must(Dialer(v.url, 1, opts)(v.ctx))
	r := must(lazily.Attach(v.ctx, conn, nil))
	v.Cleanup(func() { r.Close() })

	// The server may not yet have seen the Dialer leave.
	for {
		client, err := signaling.Join(v.ctx, v.url, opts.ID, nil)
		if refusal, ok := errors.AsType[*signaling.Error](err); ok && refusal.Code == signaling.CodeDuplicatePeer {
			continue
		}
		require.NoError(v, err)
		v.Cleanup(func() { client.Close() })
		return r, client, conn.(*channel)
	}
}

func TestChannelGoesOnAfterEachICERestart(t *testing.T) {
	t.Parallel()
	v := newVenue(t)
	r, client, c := openAsPage(v)
	for range 2 {
		restartICE(v, client, c)
		require.NoError(t, r.Resync(v.ctx))
	}
	require.EqualValues(t, 3, r.Stats().Snapshots)
}

func TestChannelIsClosedIfItsRestartCannotBeAnswered(t *testing.T) {
	v := newVenue(t)
	r, client, c := openAsPage(v)
	broken := strings.ReplaceAll(c.pc.LocalDescription().SDP, "a=ice-pwd", "a=ice-nothing")
	require.NoError(t, client.Send(v.ctx, signaling.Message{Type: signaling.Offer, To: 1, SDP: broken}))

	for _, err := range r.Changes(v.ctx) {
		if err != nil {
			require.NoError(t, v.ctx.Err())
		}
	}
}

func FuzzOrigin(f *testing.F) {
	f.Add("v=0\r\no=- 42 2 IN IP4 0.0.0.0\r\na=fingerprint:sha-256 AB\r\n")
	f.Fuzz(func(t *testing.T, offer string) {
		o := originOf(1, offer)
		require.Contains(t, offer, o.session)
		require.Contains(t, offer, o.fingerprint)
		require.NotEqual(t, o, originOf(2, offer))
	})
}

func TestSignalingServersDenialIsADenial(t *testing.T) {
	for _, handler := range []http.Handler{
		http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusUnauthorized) }),
		signaling.NewServer(&signaling.Options{
			Authenticate: func(*http.Request, string, lazily.PeerID) error { return errors.New("expired") },
		}),
	} {
		web := httptest.NewServer(handler)
		_, err := Dialer(web.URL+"/session/test", 1, &Options{Configure: onLoopback})(t.Context())
		web.Close()
		require.ErrorIs(t, err, lazily.ErrDenied)
	}
}
