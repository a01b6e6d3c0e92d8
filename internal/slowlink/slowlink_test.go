package slowlink_test

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
)

func TestConnHasARateAndADelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := slowlink.New(slowlink.Config{Rate: slowlink.Mbit, Delay: 50 * time.Millisecond}).Pipe()
		sent := bytes.Repeat([]byte("0123456789"), slowlink.Mbit/2)
		began := time.Now()
		_, err := server.Write(sent)
		require.NoError(t, err)
		unacknowledged, _ := server.Unacknowledged()
		require.Equal(t, len(sent), unacknowledged)
		require.NoError(t, server.Close())

		got, err := io.ReadAll(client)
		require.NoError(t, err)
		require.Equal(t, sent, got)
		require.Equal(t, 5050*time.Millisecond, time.Since(began))
	})
}

func TestInputAfterCloseResets(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, server := slowlink.New(slowlink.Config{Rate: slowlink.Mbit}).Pipe()
		_, _ = server.Write(make([]byte, 100_000))
		require.NoError(t, server.Close())
		_, _ = client.Write([]byte("ping"))
		got, err := io.ReadAll(client)
		require.ErrorIs(t, err, syscall.ECONNRESET)
		require.Less(t, len(got), 100_000)
	})
}

func TestStallAndDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := slowlink.New(slowlink.Config{SendBuffer: 10})
		client, server := link.Pipe()
		link.Stall()
		require.NoError(t, client.SetDeadline(time.Now().Add(time.Minute)))
		n, err := client.Write(make([]byte, 11))
		require.ErrorIs(t, err, os.ErrDeadlineExceeded)
		require.Equal(t, 10, n)

		link.Resume()
		require.NoError(t, client.CloseWrite())
		got, err := io.ReadAll(server)
		require.NoError(t, err)
		require.Len(t, got, 10)
	})
}

func TestHTTP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ln := slowlink.New(slowlink.Config{Rate: slowlink.Mbit, Delay: time.Second}).Listen()
		server := &http.Server{Handler: http.NotFoundHandler()}
		go func() { _ = server.Serve(ln) }()
		defer server.Close()
		client := &http.Client{Transport: &http.Transport{DialContext: ln.DialContext, DisableKeepAlives: true}}
		resp, err := client.Get("http://" + ln.Addr().String())
		require.NoError(t, err)
		require.NoError(t, resp.Body.Close())
		require.Equal(t, http.StatusNotFound, resp.StatusCode)
	})
}

func TestDatagramsAreDropped(t *testing.T) {
	arrivals := func(config slowlink.Config) (count int) {
		synctest.Test(t, func(t *testing.T) {
			client, server := slowlink.New(config).PacketPipe()
			for range 100 {
				_, _ = client.WriteTo(make([]byte, 100), server.LocalAddr())
			}
			require.NoError(t, server.SetDeadline(time.Now().Add(time.Minute)))
			for ; ; count++ {
				if _, _, err := server.ReadFrom(make([]byte, 100)); err != nil {
					return
				}
			}
		})
		return count
	}
	require.Equal(t, 100, arrivals(slowlink.Config{Rate: 1000}))
	require.Equal(t, 11, arrivals(slowlink.Config{Rate: 1000, Queue: 1000}))
	require.Zero(t, arrivals(slowlink.Config{MaxDatagram: 99}))
	lossy := slowlink.Config{Loss: 0.5, Seed: 1}
	require.InDelta(t, 50, arrivals(lossy), 20)
	require.Equal(t, arrivals(lossy), arrivals(lossy))
}

func TestRelay(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer ln.Close()
	relay, err := slowlink.New(slowlink.Config{Rate: 10 * slowlink.Mbit}).Relay("tcp", ln.Addr().String())
	require.NoError(t, err)
	defer relay.Close()
	client, err := net.Dial("tcp", relay.Addr())
	require.NoError(t, err)
	defer client.Close()
	server, err := ln.Accept()
	require.NoError(t, err)

	go func() {
		_, _ = server.Write(make([]byte, 50_000))
		_ = server.Close()
	}()
	got, err := io.ReadAll(client)
	require.NoError(t, err)
	require.Len(t, got, 50_000)
}
