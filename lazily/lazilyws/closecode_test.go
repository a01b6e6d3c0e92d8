package lazilyws_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/lazilyws"
)

const hello = `{"protocol_id":"lazily-ipc","protocol_major_version":1,"codec":"json","max_frame_size":1000,"peer_id":1,"session_id":"default"}`

// openPage connects as a browser would, and sends these messages at once.
func openPage(t *testing.T, url string, messages ...string) *websocket.Conn {
	ws, _, err := websocket.Dial(t.Context(), url, nil)
	require.NoError(t, err)
	t.Cleanup(func() { _ = ws.CloseNow() })
	for _, m := range messages {
		require.NoError(t, ws.Write(t.Context(), websocket.MessageText, []byte(m)))
	}
	return ws
}

func awaitSnapshot(t *testing.T, ws *websocket.Conn) {
	for {
		_, b, err := ws.Read(t.Context())
		require.NoError(t, err)
		if bytes.HasPrefix(b, []byte(`{"Snapshot"`)) {
			return
		}
	}
}

// farewell reads to the end, and returns the code and the reason of the close frame.
func farewell(t *testing.T, ws *websocket.Conn) string {
	for {
		_, _, err := ws.Read(t.Context())
		if err == nil {
			continue
		}
		var closed websocket.CloseError
		require.ErrorAs(t, err, &closed)
		return fmt.Sprint(int(closed.Code), " ", closed.Reason)
	}
}

// refusing returns Options that refuse each peer while expired is set.
func refusing(expired *atomic.Bool) *lazily.Options {
	return &lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) {
		if expired.Load() {
			return lazily.Grants{}, fmt.Errorf("a secret of the database: %w", lazily.ErrClosed)
		}
		return lazily.Grants{}, nil
	}}
}

func TestPageLearnsThatItIsRefused(t *testing.T) {
	var expired atomic.Bool
	s, url := serve(t, refusing(&expired))
	page := openPage(t, url, hello)
	awaitSnapshot(t, page)

	expired.Store(true)
	s.Reauthorize()
	require.Equal(t, "1008 permission denied", farewell(t, page))
	require.Equal(t, "1008 permission denied", farewell(t, openPage(t, url, hello, "{}", "{}")))
}

func TestPageLearnsOfItsOwnFault(t *testing.T) {
	_, url := serve(t, nil)
	for want, messages := range map[string][]string{
		"1002 handshake: codec":                                {strings.Replace(hello, "json", "msgpack", 1)},
		"1002 handshake: session_id":                           {strings.Replace(hello, "default", "other", 1)},
		"1002 the first message is not a handshake":            {"[]"},
		"1007 invalid message":                                 {hello, `{"Delta":1}`},
		"1009 a message of 1001 bytes is above max_frame_size": {hello, strings.Repeat(" ", 1001)},
	} {
		require.Equal(t, want, farewell(t, openPage(t, url, messages...)))
	}
}

func TestPageLearnsOfTheServersState(t *testing.T) {
	const leaving = "1001 the server is going away"
	s, url := serve(t, &lazily.Options{MaxConns: 1})
	page := openPage(t, url, hello)
	awaitSnapshot(t, page)
	require.Equal(t, "1013 the server is full", farewell(t, openPage(t, url, hello)))
	_, err := lazily.Connect(t.Context(), lazilyws.Dialer(url, nil), nil)
	require.ErrorContains(t, err, "the server is full")
	require.NotErrorIs(t, err, lazily.ErrDenied)

	shutDown := make(chan error)
	go func() { shutDown <- s.Shutdown(t.Context()) }()
	require.Equal(t, leaving, farewell(t, page))
	require.NoError(t, <-shutDown)

	_, url = serve(t, &lazily.Options{Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) { panic("a secret") }})
	require.Equal(t, "1011 internal error", farewell(t, openPage(t, url, hello)))
}

func TestReplicaThatIsRefusedSaysSoAndComesBack(t *testing.T) {
	var expired atomic.Bool
	s, url := serve(t, refusing(&expired))
	r, err := lazily.Connect(t.Context(), lazilyws.Dialer(url, nil), nil)
	require.NoError(t, err)
	defer r.Close()

	expired.Store(true)
	s.Reauthorize()
	_, err = lazily.Connect(t.Context(), lazilyws.Dialer(url, nil), nil)
	require.ErrorIs(t, err, lazily.ErrDenied)
	require.ErrorIs(t, err, io.EOF)

	expired.Store(false)
	require.Eventually(t, func() bool { return r.Stats().Connects == 2 }, time.Minute, time.Millisecond)
}

// Without a handshake, a Replica does not know the server's limit.
func TestReplicaOutlivesItsOwnOversizedWrite(t *testing.T) {
	_, url := serve(t, &lazily.Options{NoHandshake: true, MaxFrameBytes: 1000})
	r, err := lazily.Connect(t.Context(), lazilyws.Dialer(url, nil), &lazily.Options{NoHandshake: true})
	require.NoError(t, err)
	defer r.Close()

	require.NoError(t, r.Write(t.Context(), lazily.Node{ID: 1, Value: lazily.Payload(make([]byte, 1000))}))
	require.Eventually(t, func() bool { return r.Stats().Connects == 2 }, time.Minute, time.Millisecond)
}

func TestOnlyARefusalOfCredentialsIsADenial(t *testing.T) {
	for status, want := range map[int]bool{401: true, 403: true, 404: false, 429: false, 503: false} {
		web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }))
		_, err := lazilyws.Dialer(web.URL, nil)(t.Context())
		web.Close()
		require.ErrorContains(t, err, fmt.Sprint(status))
		require.Equal(t, want, errors.Is(err, lazily.ErrDenied), status)
	}
}

func TestLargeMessageWithoutAGrantIsNotKept(t *testing.T) {
	_, url := serve(t, &lazily.Options{NoHandshake: true})
	page := openPage(t, url)
	awaitSnapshot(t, page)
	write := []byte(`{"Delta":{"base_epoch":0,"epoch":1,"ops":[` + strings.Repeat(" ", 8<<20) + `]}}`)

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	require.NoError(t, page.Write(t.Context(), websocket.MessageText, write))
	require.NoError(t, page.Write(t.Context(), websocket.MessageText, []byte(`{"ResyncRequest":{"from_epoch":0}}`)))
	awaitSnapshot(t, page)
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20))
}
