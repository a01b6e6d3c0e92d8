package gs1http_test

import (
	"context"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
	"github.com/triwire/triwire/internal/slowlink"
)

// A natClient speaks HTTP/2 through a NAT that can forget its connections.
type natClient struct {
	*http.Client
	mu    sync.Mutex
	conns []*natConn
}

// A natConn carries nothing once it is forgotten, and stays open.
type natConn struct {
	net.Conn
	forgotten, closed atomic.Bool
}

func (c *natConn) Write(p []byte) (int, error) {
	if c.forgotten.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func (c *natConn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if err != nil || !c.forgotten.Load() {
			return n, err
		}
	}
}

func (c *natConn) Close() error {
	c.closed.Store(true)
	return c.Conn.Close()
}

// serveBehindNAT returns a client of handler, whose Transport is hidden in a wrapper.
func serveBehindNAT(t *testing.T, handler http.Handler) *natClient {
	protocols := new(http.Protocols)
	protocols.SetUnencryptedHTTP2(true)
	ln := slowlink.New(slowlink.Config{}).Listen()
	server := closing(t, &http.Server{Handler: handler, Protocols: protocols})
	go server.Serve(ln) //nolint:errcheck // the requests tell

	c := &natClient{}
	transport := &http.Transport{Protocols: protocols}
	transport.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		socket, err := ln.DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		conn := &natConn{Conn: socket}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.conns = append(c.conns, conn)
		return conn, nil
	}
	c.Client = &http.Client{Transport: roundTripFunc(func(req *http.Request) (*http.Response, error) {
		return transport.RoundTrip(req.Clone(req.Context()))
	})}
	return c
}

func (c *natClient) forget() {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.conns {
		conn.forgotten.Store(true)
	}
}

// count returns how many connections were made, and how many of the forgotten ones are still open.
func (c *natClient) count() (made, leaked int) {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.conns {
		if conn.forgotten.Load() && !conn.closed.Load() {
			leaked++
		}
	}
	return len(c.conns), leaked
}

func (c *natClient) follow(ctx context.Context, path string) (*gs1.Follower, error) {
	return gs1http.Follow(ctx, "http://feed.test"+path, &gs1http.Options{Client: c.Client})
}

func TestFollowersLeaveAForgottenConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		client := serveBehindNAT(t, gs1http.SSE(feed, nil))
		var followers []*gs1.Follower
		for range 20 {
			followers = append(followers, closing(t, must(client.follow(t.Context(), "/"))))
		}
		made, _ := client.count()
		require.Equal(t, 1, made)

		for seq := range uint64(3) {
			client.forget()
			require.NoError(t, feed.Stream(1).Row(t.Context(), seq))
			ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
			for _, f := range followers {
				require.Equal(t, seq, must(f.Recv(ctx)).Seq)
			}
			cancel()
			_, leaked := client.count()
			require.Zero(t, leaked)
		}
	})
}

func TestDialGetsPastAConnectionThatDiedInThePool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := serveBehindNAT(t, gs1http.SSE(closing(t, gs1.NewFeed(nil)), nil))
		require.NoError(t, must(client.follow(t.Context(), "/")).Close())
		client.forget()
		require.NoError(t, must(client.follow(t.Context(), "/")).Close())

		// A dial that has no time for a verdict still clears the way for the next.
		client.forget()
		for _, want := range []error{context.DeadlineExceeded, nil} {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			follower, err := client.follow(ctx, "/")
			cancel()
			require.ErrorIs(t, err, want)
			if err == nil {
				closing(t, follower)
			}
		}
		made, leaked := client.count()
		require.Equal(t, 3, made)
		require.Zero(t, leaked)
	})
}

func TestSlowHandlerIsNoDeadConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		var requests atomic.Int32
		client := serveBehindNAT(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			requests.Add(1)
			switch r.URL.Path {
			case "/slow":
				time.Sleep(25 * time.Second)
			case "/mute":
				<-r.Context().Done()
				return
			}
			gs1http.SSE(feed, nil).ServeHTTP(w, r)
		}))

		bystander := closing(t, must(client.follow(t.Context(), "/")))
		closing(t, must(client.follow(t.Context(), "/slow")))
		_, err := client.follow(t.Context(), "/mute")
		require.ErrorIs(t, err, gs1.ErrSilent)
		closing(t, must(client.follow(t.Context(), "/")))

		made, _ := client.count()
		require.Equal(t, 1, made)
		require.EqualValues(t, 4, requests.Load())
		require.Zero(t, bystander.Stats().Reconnects)
	})
}
