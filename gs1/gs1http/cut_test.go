package gs1http_test

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/gs1http"
)

// A cutSocket closes once it has read a number of bytes after any HTTP header.
type cutSocket struct {
	net.Conn
	header []byte // nil once it is past
	left   int
	record chan<- []byte
}

func (c *cutSocket) Read(p []byte) (int, error) {
	if c.header != nil {
		n, err := c.Conn.Read(p[:1])
		if c.header = append(c.header, p[:n]...); bytes.HasSuffix(c.header, []byte("\r\n\r\n")) {
			c.header = nil
		}
		return n, err
	}
	if c.left == 0 {
		_ = c.Close()
	}
	n, err := c.Conn.Read(p[:min(len(p), max(c.left, 1))])
	if c.left -= n; c.record != nil {
		c.record <- bytes.Clone(p[:n])
	}
	return n, err
}

// threeStreams is a backlog that comes as one batch, and then frames that come one at a time.
func threeStreams(ctx context.Context, feed *gs1.Feed) (backlog int, sends []func() error) {
	for round := range 4 {
		for sid := range uint64(3) {
			stream := feed.Stream(sid)
			sends = append(sends, func() error {
				switch {
				case round == 3:
					return stream.End(ctx)
				case round == 1 && sid == 1:
					return stream.Send(ctx, gs1.Frame{Kind: gs1.KindRow, Payload: []byte("\r\xff")})
				case round == 1 && sid == 2:
					return stream.Emit(ctx, gs1.Progress{Pct: 0.5})
				}
				return stream.Set(ctx, step(10*round+int(sid)))
			})
		}
	}
	return 5, sends
}

// runCut follows the streams over connections that are cut after the given numbers of bytes.
func runCut(ctx context.Context, scheme string, record chan<- []byte, cuts ...int) (reconnects int64, _ error) {
	feed := gs1.NewFeed(&gs1.Options{CRC: true})
	backlog, sends := threeStreams(ctx, feed)
	for _, send := range sends[:backlog] {
		if err := send(); err != nil {
			return 0, err
		}
	}

	server := httptest.NewUnstartedServer(handlerFor(scheme, feed))
	addr := server.Listener.Addr().String()
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
		if err != nil || len(cuts) == 0 {
			return socket, err
		}
		cut := &cutSocket{Conn: socket, left: cuts[0], record: record}
		if cuts = cuts[1:]; scheme != "tcp" {
			cut.header = []byte{}
		}
		return cut, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var follower *gs1.Follower
	if scheme == "tcp" {
		go func() { _ = feed.Serve(ctx, server.Listener) }()
		follower = must(gs1.NewFollower(ctx, func(ctx context.Context, _ gs1.Resume) (gs1.Conn, error) {
			socket, err := dial(ctx, "", "")
			return gs1.NewConn(socket, socket, nil), err
		}, nil))
	} else {
		server.Start()
		defer server.Close()
		client := &http.Client{Transport: &http.Transport{DialContext: dial}}
		follower = must(gs1http.Follow(ctx, scheme+"://"+addr, &gs1http.Options{Client: client}))
	}
	defer feed.Close()
	defer follower.Close()

	for i, send := range sends {
		if i >= backlog {
			if err := send(); err != nil {
				return 0, err
			}
		}
		u, err := follower.Recv(ctx)
		if err != nil || u.SID != uint64(i%3) || u.Seq != uint64(i/3) {
			return 0, fmt.Errorf("frame %d is sid %d, seq %d, with error %v", i, u.SID, u.Seq, err)
		}
		if state, _ := feed.Stream(u.SID).State(); i >= backlog && must(state.Hash()) != must(u.State.Hash()) {
			return 0, fmt.Errorf("after frame %d the state is %v, and not %v", i, u.State, state)
		}
		if u.Final != (i >= len(sends)-3) || u.Kind == gs1.KindPatch && !u.Changed {
			return 0, fmt.Errorf("frame %d is wrong: %+v", i, u)
		}
	}
	return follower.Stats().Reconnects, nil
}

func TestCutAtEveryBoundaryAndInsideFrames(t *testing.T) {
	eachScheme(t, []string{"tcp", "ws", "http"}, func(t *testing.T, scheme string) {
		var wire []byte
		record := make(chan []byte, 1000)
		must(runCut(patient(t), scheme, record, 1<<20))
		for len(record) > 0 {
			wire = append(wire, <-record...)
		}
		last := bytes.LastIndex(wire, []byte("final=true"))
		require.Contains(t, string(wire), "kind=patch")

		// Frames and events end in a newline, so this cuts on both sides of each end, and all along the way.
		var runs sync.WaitGroup
		turns := make(chan struct{}, 32)
		for offset := range wire {
			if offset%7 != 0 && wire[offset] != '\n' && wire[offset-1] != '\n' {
				continue
			}
			turns <- struct{}{}
			runs.Go(func() {
				defer func() { <-turns }()
				// The connection that resumes is cut too.
				reconnects, err := runCut(patient(t), scheme, nil, offset, offset*13%600)
				assert.NoError(t, err, "cut at byte %d", offset)
				assert.True(t, reconnects > 0 || offset > last, "no cut at byte %d", offset)
			})
		}
		runs.Wait()
	})
}
