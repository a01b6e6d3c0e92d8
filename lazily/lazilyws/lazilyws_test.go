package lazilyws_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilyws"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func serve(t *testing.T, opts *lazily.Options) (*lazily.Server, string) {
	s := lazily.NewServer(new(lazily.State), opts)
	web := httptest.NewServer(lazilyws.Handler(s, &lazilyws.Options{OriginPatterns: []string{"friend.example"}}))
	t.Cleanup(func() { s.Close(); web.Close() })
	return s, "ws://" + web.Listener.Addr().String()
}

func TestMessagesHaveNoPrefixAndEitherTypeIsRead(t *testing.T) {
	for codec, c := range map[lazily.Codec]struct {
		sends, gets       websocket.MessageType
		request, snapshot string
	}{
		lazily.JSON:   {websocket.MessageBinary, websocket.MessageText, `{"ResyncRequest":{"from_epoch":0}}`, `{"Snapshot":{"epoch":0,"nodes":[],"edges":[],"roots":[]}}`},
		lazily.Binary: {websocket.MessageText, websocket.MessageBinary, "\x03\x00", "\x00\x00\x00\x00\x00"},
	} {
		_, url := serve(t, &lazily.Options{Codec: codec, NoHandshake: true})
		ws, _, err := websocket.Dial(t.Context(), url, nil)
		require.NoError(t, err)
		for range 2 {
			kind, b, err := ws.Read(t.Context())
			require.NoError(t, err)
			require.Equal(t, []any{c.gets, c.snapshot}, []any{kind, string(b)})
			require.NoError(t, ws.Write(t.Context(), c.sends, []byte(c.request)))
		}
		require.NoError(t, ws.CloseNow())
	}
}

func TestIdentityAndOrigin(t *testing.T) {
	_, url := serve(t, &lazily.Options{Authorize: func(ctx context.Context, p *lazily.Peer) (lazily.Grants, error) {
		if r := lazilyws.Request(ctx); r.Header.Get("Authorization") != "open sesame" || r.RemoteAddr != p.Addr.String() {
			return lazily.Grants{}, errors.New("no")
		}
		return lazily.Grants{}, nil
	}})
	try := func(password, origin string) error {
		header := http.Header{"Authorization": {password}, "Origin": {origin}}
		r, err := lazily.Connect(t.Context(), lazilyws.Dialer(url, &lazilyws.Options{Header: header}), nil)
		if err != nil {
			return err
		}
		return r.Close()
	}
	require.NoError(t, try("open sesame", "https://friend.example"))
	require.ErrorContains(t, try("open sesame", "https://stranger.example"), "403")
	require.ErrorContains(t, try("open barley", ""), "perhaps to refuse")
}

func TestPingsNoticeADeadPeerAndSpareAnIdleOne(t *testing.T) {
	opts := &lazily.Options{NoHandshake: true, Timeout: time.Second}
	s, url := serve(t, opts)
	idle, err := lazily.Connect(t.Context(), lazilyws.Dialer(url, nil), opts)
	require.NoError(t, err)
	defer idle.Close()
	for range 2 {
		dead, _, err := websocket.Dial(t.Context(), url, nil)
		require.NoError(t, err)
		_, _, err = dead.Read(t.Context()) // and then never again, so it answers no ping
		require.NoError(t, err)
		require.Eventually(t, func() bool { return s.Stats().Peers == 1 }, time.Minute, time.Millisecond)
		_ = dead.CloseNow()
	}
	require.Equal(t, lazily.ReplicaStats{Live: true, Connects: 1, Snapshots: 1}, idle.Stats())
}

func TestAWrapperWithoutUnwrapStillConnects(t *testing.T) {
	_, url := serve(t, nil)
	replica, err := lazily.Connect(t.Context(), func(ctx context.Context) (io.ReadWriteCloser, error) {
		conn, err := lazilyws.Dialer(url, nil)(ctx)
		return struct{ io.ReadWriteCloser }{conn}, err
	}, nil)
	require.NoError(t, err)
	require.NoError(t, replica.Close())
}
