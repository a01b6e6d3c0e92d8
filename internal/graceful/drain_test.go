package graceful_test

import (
	"context"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/graceful"
	"github.com/triwire/triwire/internal/slowlink"
)

const patience = 2 * time.Second

// A heardWriter discards what a peer sends, and records that it came.
type heardWriter struct{ traffic *graceful.Traffic }

func (w heardWriter) Write(p []byte) (int, error) {
	w.traffic.Heard()
	return len(p), nil
}

// sendAndClose writes size bytes to conn, drains it and closes it.
func sendAndClose(ctx context.Context, conn net.Conn, size int) error {
	defer conn.Close()
	traffic := new(graceful.Traffic)
	input, endInput := context.WithCancelCause(context.Background())
	go func() {
		_, err := io.Copy(heardWriter{traffic}, conn)
		if err == nil {
			err = io.EOF
		}
		endInput(err)
	}()

	traffic.Sent(size)
	if _, err := conn.Write(make([]byte, size)); err != nil {
		return err
	}
	return graceful.Closing{Conn: conn, Traffic: traffic, Input: input, Patience: patience}.Drain(ctx)
}

// ping writes to conn twice a second, until that fails or the test ends.
func ping(t *testing.T, conn net.Conn) {
	for {
		select {
		case <-t.Context().Done():
			return
		case <-time.After(time.Second / 2):
		}
		if _, err := conn.Write([]byte{0}); err != nil {
			return
		}
	}
}

// receive reads conn to its end, hangs up, and gives the count.
func receive(conn net.Conn) <-chan int64 {
	received := make(chan int64, 1)
	go func() {
		defer conn.Close()
		n, _ := io.Copy(io.Discard, conn)
		received <- n
	}()
	return received
}

func slowPipe() (link *slowlink.Link, peer, conn *slowlink.Conn) {
	link = slowlink.New(slowlink.Config{Rate: slowlink.Mbit})
	peer, conn = link.Pipe()
	return link, peer, conn
}

// behindProxy returns a connection to a proxy, which takes a megabyte at once and passes it to far.
func behindProxy(t *testing.T, far net.Conn) net.Conn {
	proxy, conn := slowlink.New(slowlink.Config{}).Pipe()
	go slowlink.Splice(t.Context(), proxy, far)
	return conn
}

type unwrappable struct{ net.Conn }

func (u unwrappable) Unwrap() net.Conn { return u.Conn }

// An unmeasured connection is a socket of a system that does not tell its backlog.
type unmeasured struct{ net.Conn }

func (u unmeasured) CloseWrite() error { return u.Conn.(*slowlink.Conn).CloseWrite() }

func TestDrainOutlastsASlowLink(t *testing.T) {
	for name, wrap := range map[string]func(*testing.T, net.Conn) net.Conn{
		"direct":     func(_ *testing.T, conn net.Conn) net.Conn { return conn },
		"wrapped":    func(_ *testing.T, conn net.Conn) net.Conn { return unwrappable{conn} },
		"unmeasured": func(_ *testing.T, conn net.Conn) net.Conn { return unmeasured{conn} },
		"proxy":      behindProxy,
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				_, peer, conn := slowPipe()
				go ping(t, peer)
				received := receive(peer)
				require.NoError(t, sendAndClose(t.Context(), wrap(t, conn), 1_000_000))
				require.Len(t, received, 1, "the peer had not finished")
				require.EqualValues(t, 1_000_000, <-received)
			})
		})
	}
}

func TestDrainWaitsForAPeerThatHalfClosedFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link, peer, conn := slowPipe()
		require.NoError(t, peer.CloseWrite())
		received := receive(peer)
		require.NoError(t, sendAndClose(t.Context(), conn, 1_000_000))
		link.Stall()
		defer link.Resume()
		time.Sleep(time.Second)
		require.EqualValues(t, 1_000_000, <-received)
	})
}

func TestDrainGivesUp(t *testing.T) {
	for name, c := range map[string]struct {
		arrange func(t *testing.T, link *slowlink.Link, peer, conn net.Conn) net.Conn
		want    error
	}{
		"on a peer that pings and never reads": {func(t *testing.T, _ *slowlink.Link, peer, conn net.Conn) net.Conn {
			go ping(t, peer)
			return conn
		}, graceful.ErrStalled},
		"on the same where nothing can be measured": {func(t *testing.T, _ *slowlink.Link, peer, conn net.Conn) net.Conn {
			go ping(t, peer)
			return unmeasured{conn}
		}, graceful.ErrStalled},
		"on a dead link behind a proxy": {func(t *testing.T, link *slowlink.Link, _, conn net.Conn) net.Conn {
			link.Stall()
			return behindProxy(t, conn)
		}, graceful.ErrStalled},
		"on a reset": {func(_ *testing.T, _ *slowlink.Link, peer, conn net.Conn) net.Conn {
			time.AfterFunc(time.Second, func() { peer.Close() })
			return conn
		}, graceful.ErrBroken},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				link, peer, conn := slowPipe()
				require.ErrorIs(t, sendAndClose(t.Context(), c.arrange(t, link, peer, conn), 1_000_000), c.want)
			})
		})
	}
}

func TestDrainDoesNotNeedThePeerToHangUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, peer, conn := slowPipe()
		go ping(t, peer)
		start := time.Now()
		require.NoError(t, sendAndClose(t.Context(), conn, 100))
		require.Less(t, time.Since(start), patience)
	})
}

func TestDrainEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, peer, conn := slowPipe()
		receive(peer)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		require.ErrorIs(t, sendAndClose(ctx, conn, 1_000_000), context.DeadlineExceeded)
		peer.Close()
	})
}
