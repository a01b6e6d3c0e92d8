package pipestream

import (
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
)

func TestShutdownOnASlowLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clientSocket, serverSocket := slowlink.New(slowlink.Config{Rate: slowlink.Mbit, Delay: 20 * time.Millisecond, Loss: 0.01}).PacketPipe()
		s := &Server{Handler: echo}
		client := serveOn(t, s, serverSocket)
		conn := must(dialOn(t.Context(), clientSocket, serverSocket.LocalAddr(), "test", secure(client), new(Options{PartSize: 50_000}).withDefaults()))
		defer conn.Close()

		payload := noise(1 << 20)
		tree := dehydrate(t, conn, nil)
		require.NoError(t, tree.Scatter(t.Context(), Header{}, text(payload)))
		tree.Seal()
		require.NoError(t, conn.Shutdown(t.Context()))
		require.True(t, gathered(t, tree) == payload)
	})
}

// servePlainClient has a plain client send entities over a slow link, and returns once the
// server has handed all their results to QUIC. The client confirms none of them.
func servePlainClient(t *testing.T, link *slowlink.Link, entities int, result string) (*Server, plain) {
	s := &Server{Handler: HandlerFunc(func(_ context.Context, w *ResultWriter, _ *Entity) error {
		_, err := io.WriteString(w, result)
		return err
	})}
	clientSocket, serverSocket := link.PacketPipe()
	p := dialPlainOn(t, s, serverSocket, clientSocket).handshake(layer0Only)
	for id := range uint32(entities) {
		p.stream(entity(id+1, "x")).Close()
	}
	eventually(t, func() bool { return s.Stats().Received.Complete == int64(entities) })
	return s, p
}

func TestShutdownWaitsForResultsThatAreStillOnTheirWay(t *testing.T) {
	const entities = 30
	synctest.Test(t, func(t *testing.T) {
		// The results take about four times as long as a silent peer is waited for.
		result := noise(smallPayload)
		s, p := servePlainClient(t, slowlink.New(slowlink.Config{Rate: 25_000, Delay: 20 * time.Millisecond}), entities, result)
		done := make(chan error)
		go func() { done <- s.Shutdown(t.Context()) }()

		for range entities {
			_, got := p.accept()
			require.True(t, got == result)
		}
		require.NoError(t, <-done, "though the client never closes")
	})
}

func TestShutdownNamesResultsThatAVanishedPeerMayLack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := slowlink.New(slowlink.Config{Rate: 25_000, Delay: 20 * time.Millisecond})
		s, _ := servePlainClient(t, link, 5, noise(smallPayload))
		link.Stall()

		var cut *ShutdownError
		require.ErrorAs(t, s.Shutdown(t.Context()), &cut)
		assert.Len(t, cut.Unconfirmed, 5)
		assert.ErrorIs(t, cut, CodeIdleTimeout)
	})
}

func TestShutdownThatIsCutShortWithResultsOnTheirWayFails(t *testing.T) {
	for name, c := range map[string]struct {
		rate int
		want error
	}{
		"on their way": {25_000, context.DeadlineExceeded},
		"arrived":      {0, nil}, // though the client neither confirms them nor closes
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, _ := servePlainClient(t, slowlink.New(slowlink.Config{Rate: c.rate, Delay: 20 * time.Millisecond}), 20, noise(smallPayload))
				ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
				defer cancel()
				require.ErrorIs(t, s.Shutdown(ctx), c.want)
			})
		})
	}
}

// shutDownIntoAnOutage has a server finish its last entity just as the link begins to lose
// everything. The channels get the results of the client's Process and of the server's Shutdown.
func shutDownIntoAnOutage(t *testing.T) (l *link, processed, shutDown chan error) {
	arrived, release := make(chan struct{}), make(chan struct{})
	s := &Server{Handler: HandlerFunc(func(context.Context, *ResultWriter, *Entity) error {
		close(arrived)
		<-release
		return nil
	})}
	conn, l := connectSimulated(t, s, nil)
	processed, shutDown = make(chan error, 1), make(chan error, 1)
	go func() {
		_, err := conn.Process(t.Context(), nil, Header{}, nil)
		processed <- err
	}()
	<-arrived
	go func() { shutDown <- s.Shutdown(t.Context()) }()
	time.Sleep(time.Second) // on the simulated clock, for both ends to begin draining

	l.lossPercent.Store(100)
	close(release)
	return l, processed, shutDown
}

func TestShutdownOutlastsAnOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link, processed, shutDown := shutDownIntoAnOutage(t)
		time.Sleep(2 * lingerTime)
		link.lossPercent.Store(0)
		require.NoError(t, <-processed)
		require.NoError(t, <-shutDown)
	})
}

func TestShutdownFailsIfItsLastStatusNeverArrives(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, processed, shutDown := shutDownIntoAnOutage(t)
		require.ErrorIs(t, <-processed, CodeIdleTimeout)
		err := <-shutDown
		require.ErrorIs(t, err, CodeIdleTimeout)
		require.ErrorContains(t, err, "may lack its last statuses or results")
	})
}
