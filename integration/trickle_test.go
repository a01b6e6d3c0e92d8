package integration

import (
	"context"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/pipestream"
)

// trickle writes a byte a second until ctx ends or a write fails, and says when the first two have gone.
func trickle(ctx context.Context, w io.Writer, text string) (begun <-chan struct{}) {
	two := make(chan struct{})
	go func() {
		for i, tick := 0, time.Tick(time.Second); i < len(text) && ctx.Err() == nil; i++ {
			if _, err := io.WriteString(w, text[i:i+1]); i == 1 {
				close(two)
			} else if err != nil && i > 1 {
				return
			}
			<-tick
		}
	}()
	return two
}

// Such a peer is never silent for as long as the Timeout. It delays nobody, and
// where it owes something at once, such as a handshake, it is dropped all the same.
func TestAPeerThatSendsAByteASecond(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	long := strings.Repeat(" ", 1000)

	t.Run("gs1", func(t *testing.T) {
		t.Parallel()
		ctx, feed := within(t, time.Minute), gs1.NewFeed(&gs1.Options{Timeout: timeout})
		defer feed.Close()
		addr := serveTCP(t, feed.Serve)
		slow := must(net.Dial("tcp", addr))
		defer slow.Close()
		<-trickle(ctx, slow, "@frame{"+long)

		follower := must(gs1.Follow(ctx, addr, nil))
		defer follower.Close()
		require.NoError(t, feed.Stream(1).Set(ctx, "news"))
		require.Equal(t, "news", must(follower.Recv(ctx)).State.Text())
		// A feed asks nothing of a client, and so serves this one too.
		for in := gs1.NewReader(slow, nil); must(in.Read()).SID != 1; { //nolint:revive // until it comes
		}
	})

	t.Run("lazily", func(t *testing.T) {
		t.Parallel()
		ctx, server := within(t, time.Minute), lazily.NewServer(graph.New(nil), &lazily.Options{Timeout: timeout})
		defer server.Close()
		ln := must(net.Listen("tcp", "127.0.0.1:0"))
		slow, served := must(net.Dial("tcp", ln.Addr().String())), make(chan error)
		defer slow.Close()
		go func(conn net.Conn) { served <- server.ServeConn(ctx, conn) }(must(ln.Accept()))
		go server.Serve(ctx, ln) //nolint:errcheck // if it fails, so does Dial
		<-trickle(ctx, slow, "\xe8\x03\x00\x00"+long)

		require.NoError(t, must(lazily.Dial(ctx, "tcp://"+ln.Addr().String(), nil)).Close())
		require.ErrorContains(t, <-served, "no handshake in 3s (Options.Timeout)")
	})

	t.Run("pipestream", func(t *testing.T) {
		t.Parallel()
		ctx, s := within(t, time.Minute), newSite(t)
		uri := s.serve(&pipestream.Server{Handler: handler(echo), Options: &pipestream.Options{Timeout: timeout, MaxHandlers: 1}})
		bare := func() (*quic.Conn, *quic.Stream) {
			conf, socket := s.clientTLS.Clone(), must(net.ListenPacket("udp", "127.0.0.1:0"))
			t.Cleanup(func() { socket.Close() })
			conf.NextProtos, conf.ServerName = []string{"pipestream/1"}, "localhost"
			addr := &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: int(must(pipestream.ParseURI(uri)).Port)}
			conn := must(quic.Dial(ctx, socket, addr, conf, nil))
			return conn, must(conn.OpenStream())
		}
		inHandshake, control := bare()
		trickle(ctx, control, "\x80\x00\x00\x03\xe8"+long)

		greeted, control := bare()
		must(io.WriteString(control, "\x80\x00\x00\x00\x00"))
		inHeader, inPayload := must(greeted.OpenUniStream()), must(greeted.OpenUniStream())
		trickle(ctx, inHeader, "\x00\x00\x03\xe8"+long)
		must(io.WriteString(inPayload, "\x00\x00\x00\x24\x08\x01\x3a\x20"+long[:32]))
		<-trickle(ctx, inPayload, long) // which holds the only handler of its own connection

		conn := must(pipestream.Dial(ctx, uri, s.clientTLS, nil))
		defer conn.Close()
		must(conn.Process(ctx, nil, pipestream.Header{}, strings.NewReader("meanwhile")))
		require.Eventually(t, func() bool { return inHandshake.Context().Err() != nil && inHeader.Context().Err() != nil }, time.Minute, 10*time.Millisecond)
		require.NoError(t, inPayload.Context().Err())
	})
}
