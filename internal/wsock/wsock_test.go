package wsock_test

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
	"github.com/triwire/triwire/internal/stall"
	"github.com/triwire/triwire/internal/wsock"
)

// pair returns the ends of a WebSocket at 1 Mbit/s, on which a blocked write waits eight seconds.
func pair(t *testing.T) (client, server *wsock.Conn) {
	return pairAcross(t, slowlink.New(slowlink.Config{Rate: slowlink.Mbit, SendBuffer: 3 << 20}))
}

func pairAcross(t *testing.T, link *slowlink.Link) (client, server *wsock.Conn) {
	ln := link.Listen()
	accepted := make(chan *wsock.Conn, 1)
	web := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ws, _ := wsock.Accept(w, r, nil)
		accepted <- ws
	})}
	go web.Serve(ln) //nolint:errcheck // the dial tells
	defer web.Close()

	transport := &http.Transport{DialContext: ln.DialContext}
	client, _, err := wsock.Dial(t.Context(), "ws://server.test", &http.Client{Transport: transport}, nil)
	require.NoError(t, err)
	server = <-accepted
	t.Cleanup(client.Abort)
	t.Cleanup(server.Abort)
	return client, server
}

// readAll reads messages to the end, and gives the error there.
func readAll(ws *wsock.Conn) <-chan error {
	ended := make(chan error, 1)
	go func() {
		var err error
		for err == nil {
			_, _, err = ws.Read(context.Background())
		}
		ended <- err
	}()
	return ended
}

func TestWriteCloseEndsOnlyTheOutput(t *testing.T) {
	for _, serverCloses := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			closer, peer := pair(t)
			if serverCloses {
				closer, peer = peer, closer
			}
			require.NoError(t, closer.WriteClose(websocket.StatusGoingAway, "why"))
			require.Error(t, closer.Write(t.Context(), websocket.MessageText, []byte("late")))

			require.NoError(t, peer.Write(t.Context(), websocket.MessageText, []byte("last")))
			_, message, err := closer.Read(t.Context())
			require.NoError(t, err)
			require.Equal(t, "last", string(message))

			require.ErrorIs(t, <-readAll(peer), websocket.CloseError{Code: websocket.StatusGoingAway, Reason: "why"})
			require.True(t, wsock.ClosedCleanly(<-readAll(closer)))
		})
	}
}

// The client is like a browser, which answers pings and sends few of its own.
func TestPingsOutlastACongestedLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := pair(t)
		readAll(client)
		serverEnded := readAll(server)
		ctx, cancel := context.WithCancel(t.Context())
		alive := make(chan bool, 1)
		go func() { alive <- server.KeepAlive(ctx, 4*time.Second) }()
		go server.Write(context.Background(), websocket.MessageBinary, make([]byte, 5<<20)) //nolint:errcheck // the pong follows it

		time.Sleep(time.Second)
		require.NoError(t, client.Ping(t.Context()))
		cancel()
		require.True(t, <-alive)
		require.Empty(t, serverEnded)
	})
}

// Windows cannot show a socket's backlog, and nor can some wrappers of a listener.
func TestPingsOutlastALinkWhoseBacklogIsHidden(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := slowlink.New(slowlink.Config{Rate: slowlink.Mbit, SendBuffer: 3 << 20})
		client, server := pairAcross(t, link)
		server.Socket = nil
		serverEnded := readAll(server)
		alive := make(chan bool, 1)
		go func() { alive <- server.KeepAlive(t.Context(), 30*time.Second) }()

		const size = 12 << 20
		go func() {
			message, err := server.Writer(context.Background(), websocket.MessageBinary)
			if err != nil {
				return
			}
			defer message.Close()
			out := stall.Writer{Ctx: t.Context(), Dst: message}
			_, _ = out.Write(make([]byte, size)) // the client tells
		}()
		time.AfterFunc(time.Second, func() { _ = client.Ping(t.Context()) })

		_, message, err := client.Read(t.Context())
		require.NoError(t, err)
		require.Len(t, message, size)
		require.Empty(t, serverEnded)
		require.Empty(t, alive)

		link.Stall()
		require.False(t, <-alive)
	})
}
