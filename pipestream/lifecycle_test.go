package pipestream

import (
	"context"
	"crypto/tls"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
)

func TestShutdownFinishesWhatIsUnderWay(t *testing.T) {
	for _, byServer := range []bool{false, true} {
		d := newDesk()
		s := &Server{Handler: d}
		conn := connect(t, s, nil)
		tree := dehydrate(t, conn, nil)
		send(t, tree, do("wait"), "a")
		<-d.arrived

		shutdown, done := conn.Shutdown, make(chan error)
		if byServer {
			shutdown = s.Shutdown
		}
		go func() { done <- shutdown(bounded(t)) }()
		eventually(t, func() bool {
			_, err := process(t, conn, Header{}, nil)
			return err != nil
		})
		_, err := process(t, conn, Header{}, nil)
		require.ErrorIs(t, err, CodeDraining)

		send(t, tree, Header{}, "b")
		tree.Seal()
		close(d.release)
		require.NoError(t, <-done)
		require.Equal(t, "ab", gathered(t, tree), "results outlive the connection")
		require.NoError(t, conn.Shutdown(bounded(t)))
		require.NoError(t, conn.Close())
	}
}

func TestShutdownNamesWhatItCutsOff(t *testing.T) {
	for _, byServer := range []bool{false, true} {
		d := newDesk()
		s := &Server{Handler: d}
		conn := connect(t, s, nil)
		failed := make(chan error)
		go func() {
			_, err := process(t, conn, do("wait"), nil)
			failed <- err
		}()
		<-d.arrived

		shutdown := conn.Shutdown
		if byServer {
			shutdown = s.Shutdown
		}
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		err := shutdown(ctx)
		var cut *ShutdownError
		require.ErrorAs(t, err, &cut)
		require.ErrorIs(t, err, context.Canceled)
		require.ErrorContains(t, err, "0/1")
		require.Equal(t, []Unconfirmed{{ID: ID{0, 1}, Received: byServer, Header: do("wait")}}, cut.Unconfirmed)

		require.Equal(t, "canceled", <-d.arrived)
		err = <-failed
		require.ErrorIs(t, err, CodeCanceled)
		require.ErrorIs(t, err, net.ErrClosed)
	}
}

func TestLongSilentWorkKeepsTheConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDesk()
		conn, _ := connectSimulated(t, &Server{Handler: d}, nil)
		time.AfterFunc(time.Hour, func() { close(d.release) })
		_, err := conn.Process(t.Context(), nil, do("wait"), text(noise(initialStreamWindow*2)))
		require.NoError(t, err)
	})
}

func TestALinkThatGoesSilentFailsEverything(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDesk()
		conn, link := connectSimulated(t, &Server{Handler: d, Options: &Options{CoreOnly: true}}, nil)
		tree, err := conn.Dehydrate(t.Context(), Header{}, &TreeOptions{Flatten: true})
		require.NoError(t, err)
		send(t, tree, do("wait"), "a")
		<-d.arrived
		link.lossPercent.Store(100)

		_, err = tree.Wait(t.Context())
		require.ErrorIs(t, err, CodeIdleTimeout)
		require.Equal(t, "!!", gathered(t, tree))
		require.Equal(t, "canceled", <-d.arrived)
		require.ErrorIs(t, conn.Checkpoint(t.Context()), CodeIdleTimeout)
	})
}

func TestDialFailsClearly(t *testing.T) {
	addr, client := listen(t, &Server{Handler: echo})
	_, stranger := tlsPair(t)
	for want, conf := range map[string]*tls.Config{
		"unknown authority":    stranger,
		"certificate required": {RootCAs: client.RootCAs},
	} {
		_, err := Dial(bounded(t), "pipestream://"+addr+"/s", conf, nil)
		require.ErrorContains(t, err, want)
	}

	_, err := Dial(bounded(t), "pipestream://127.0.0.1/s", client, nil)
	require.ErrorAs(t, err, new(*URIError))
	require.ErrorContains(t, err, "needs a port")
}

func TestDialWaitsForAPlace(t *testing.T) {
	addr, client := listen(t, &Server{Handler: echo, MaxConns: 1})
	first := dial(t, addr, client, nil)
	_, err := Dial(bounded(t), "pipestream://"+addr+"/s", client, &Options{Timeout: time.Nanosecond})
	require.ErrorContains(t, err, "CONNECTION_REFUSED")

	go first.Close()
	requireEcho(t, dial(t, addr, client, nil), "my turn")
}

func TestPanicInOnConnectClosesThatConnection(t *testing.T) {
	d := newDesk()
	conn := connect(t, &Server{Handler: d, OnConnect: func(context.Context, *Conn) { <-d.arrived; panic("oh") }}, nil)
	_, err := process(t, conn, do("wait"), nil)
	require.ErrorIs(t, err, CodeHandlerFailed)
}

func TestListenAndServeEndsWithItsContext(t *testing.T) {
	require.ErrorContains(t, new(Server).ListenAndServe(t.Context(), "127.0.0.1:0"), "TLSConfig is required")
	require.ErrorContains(t, (&Server{TLSConfig: &tls.Config{}}).ListenAndServe(t.Context(), "127.0.0.1:0"), "with a certificate")

	conf, _ := tlsPair(t)
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	require.NoError(t, (&Server{TLSConfig: conf}).ListenAndServe(ctx, "127.0.0.1:0"))
}
