package lazilyrtc

import (
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pion/ice/v4"
	"github.com/pion/webrtc/v4"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/signaling"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func onLoopback(e *webrtc.SettingEngine) {
	e.SetIncludeLoopbackCandidate(true)
	e.SetIPFilter(net.IP.IsLoopback)
	e.SetNetworkTypes([]webrtc.NetworkType{webrtc.NetworkTypeUDP4})
	e.SetICEMulticastDNSMode(ice.MulticastDNSModeDisabled)
}

// A venue is a signaling server, whose connections can be cut.
type venue struct {
	*testing.T
	ctx context.Context
	url string
	cut chan struct{} // each receipt cuts one
}

func newVenue(t *testing.T) *venue {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	v, server := &venue{T: t, ctx: ctx, cut: make(chan struct{})}, signaling.NewServer(nil)
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		go func() {
			select {
			case <-v.cut:
				cancel()
			case <-ctx.Done():
			}
		}()
		server.ServeHTTP(w, r.WithContext(ctx))
	}))
	t.Cleanup(web.Close)
	v.url = web.URL + "/session/test"
	return v
}

func (v *venue) join(id lazily.PeerID) *signaling.Client {
	c := must(signaling.Join(v.ctx, v.url, id, nil))
	v.Cleanup(func() { c.Close() })
	return c
}

func (v *venue) serve(s *lazily.Server, opts *Options) {
	usher, done := v.join(99), make(chan error)
	defer usher.Close()
	go func() { done <- Serve(v.ctx, s, v.url, opts) }()
	v.Cleanup(func() { assert.NoError(v, <-done) })
	must(usher.Recv(v.ctx))
}

// A mutable socket can be made to lose all that it sends.
type mutable struct {
	net.PacketConn
	muted atomic.Bool
}

func (m *mutable) WriteTo(p []byte, to net.Addr) (int, error) {
	if m.muted.Load() {
		return len(p), nil
	}
	return m.PacketConn.WriteTo(p, to)
}

func TestFailedChannelIsSignaledAgainAndResynced(t *testing.T) {
	v, state, remotes := newVenue(t), new(lazily.State), make(chan lazily.PeerID, 2)
	s := lazily.NewServer(state, &lazily.Options{Authorize: func(ctx context.Context, _ *lazily.Peer) (lazily.Grants, error) {
		id, _ := Remote(ctx)
		remotes <- id
		return lazily.Grants{Read: lazily.AllNodes()}, nil
	}})
	_, err := lazily.Connect(v.ctx, Dialer(v.url, 1, &Options{Configure: onLoopback}), nil)
	require.ErrorContains(t, err, "unknown_target")
	v.serve(s, &Options{Configure: onLoopback, Timeout: 3 * time.Second})

	sockets := make(chan *mutable, 100)
	r := must(lazily.Connect(v.ctx, Dialer(v.url, 1, &Options{ID: 7, Timeout: 3 * time.Second, Configure: func(e *webrtc.SettingEngine) {
		socket := &mutable{PacketConn: must(net.ListenPacket("udp4", "127.0.0.1:0"))}
		mux := webrtc.NewICEUDPMux(nil, socket)
		t.Cleanup(func() { mux.Close() })
		onLoopback(e)
		e.SetICEUDPMux(mux)
		sockets <- socket
	}}), nil))
	defer r.Close()
	require.EqualValues(t, 7, <-remotes)

	v.cut <- struct{}{} // the producer has to join again, too
	(<-sockets).muted.Store(true)
	require.Eventually(t, func() bool { return s.Stats().Peers == 0 || r.Stats().Connects > 1 }, time.Minute, time.Millisecond)
	require.NoError(t, state.Apply(lazily.NodeAdd(lazily.Node{ID: 1})))
	for change, err := range r.Changes(v.ctx) {
		if require.NoError(t, err); len(change.Added) == 1 {
			break
		}
	}
	require.EqualValues(t, 2, r.Stats().Connects)
}

// The test offers as a browser would: its candidates come as JSON, and even before the offer.
func TestOfferOfAnotherImplementation(t *testing.T) {
	v, opts := newVenue(t), (&Options{Configure: onLoopback, Bare: true}).withDefaults()
	v.serve(lazily.NewServer(new(lazily.State), &lazily.Options{NoHandshake: true}), opts)
	client, c := v.join(2), must(newChannel(opts))
	defer c.Close()
	must(c.pc.CreateDataChannel("telemetry", &webrtc.DataChannelInit{Ordered: new(false)}))
	c.adopt(must(c.pc.CreateDataChannel("lazily", nil)))
	offer, gathered := must(c.pc.CreateOffer(nil)), webrtc.GatheringCompletePromise(c.pc)
	require.NoError(t, c.pc.SetLocalDescription(offer))
	<-gathered
	candidates := regexp.MustCompile(`a=(candidate:.*)\r\n`)
	candidate := must(json.Marshal(webrtc.ICECandidateInit{Candidate: candidates.FindStringSubmatch(c.pc.LocalDescription().SDP)[1]}))
	for _, m := range []signaling.Message{
		{Type: signaling.ICE, To: 1, Candidate: "nonsense"}, {Type: signaling.ICE, To: 1, Candidate: string(candidate)}, {Type: signaling.Offer, To: 1, SDP: offer.SDP},
	} {
		require.NoError(t, client.Send(v.ctx, m))
	}

	// News of the usher's leaving may come at any point.
	fromProducer := func() signaling.Message {
		for {
			if m := must(client.Recv(v.ctx)); m.Type != signaling.PeerLeft {
				return m
			}
		}
	}
	answer := fromProducer().SDP
	require.Contains(t, answer, "a="+fromProducer().Candidate+"\r\n")
	// Without the answer's candidates, only the early one can make the connection.
	require.NoError(t, c.pc.SetRemoteDescription(webrtc.SessionDescription{Type: webrtc.SDPTypeAnswer, SDP: candidates.ReplaceAllString(answer, "")}))
	require.NoError(t, newNegotiation(client, 1, opts).await(v.ctx, c))
	b := make([]byte, 100)
	require.JSONEq(t, `{"Snapshot":{"epoch":0,"nodes":[],"edges":[],"roots":[]}}`, string(b[:must(c.Read(b))]))
}

func TestPanicInConfigureFailsThatChannel(t *testing.T) {
	_, err := newChannel((&Options{Configure: func(*webrtc.SettingEngine) { panic("in the hook") }}).withDefaults())
	require.ErrorContains(t, err, "in the hook")
}

func TestWritesWaitForASlowReader(t *testing.T) {
	v, opts := newVenue(t), (&Options{Configure: onLoopback}).withDefaults()
	client, dialled := v.join(1), make(chan io.ReadWriteCloser)
	go func() { dialled <- must(Dialer(v.url, 1, opts)(v.ctx)) }()
	must(client.Recv(v.ctx))
	offer := must(client.Recv(v.ctx))
	writer, reader := must(newNegotiation(client, offer.From, opts).open(v.ctx, offer.SDP)).(*channel), <-dialled
	defer reader.Close()
	defer writer.Close()

	const size = 4 << 20
	go writer.Write(make([]byte, size)) //nolint:errcheck // it is read
	require.Eventually(t, func() bool { return writer.dc.BufferedAmount() > maxBuffered }, time.Minute, time.Millisecond)
	for read, b := 0, make([]byte, size); read < size; {
		n := must(reader.Read(b))
		require.LessOrEqual(t, n, pieceBytes)
		require.LessOrEqual(t, writer.dc.BufferedAmount(), uint64(maxBuffered+pieceBytes))
		read += n
	}
}
