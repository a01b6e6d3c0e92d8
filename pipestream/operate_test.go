package pipestream

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

func TestAuthorize(t *testing.T) {
	s := &Server{
		Authorize: func(_ context.Context, peer *Peer) error {
			switch peer.Session {
			case "test":
				return nil
			case "crash":
				panic("in the hook")
			}
			return fmt.Errorf("%s may not use %s", peer.Certificate.Subject.CommonName, peer.Session)
		},
		Handler: HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
			_, err := w.Write(e.Conn.Peer().Certificate.Raw)
			return err
		}),
	}
	addr, client := listen(t, s)
	_, err := Dial(bounded(t), "pipestream://"+addr+"/other", client, nil)
	require.ErrorIs(t, err, CodeUnauthorized)
	require.ErrorContains(t, err, "may not use other")
	_, err = Dial(bounded(t), "pipestream://"+addr+"/crash", client, nil)
	require.ErrorIs(t, err, CodeInternal)

	anonymous := client.Clone()
	anonymous.Certificates = nil
	_, err = Dial(bounded(t), "pipestream://"+addr+"/test", anonymous, nil)
	require.ErrorContains(t, err, "certificate required")

	// A configuration cannot ask for less than TLS 1.3.
	client.MinVersion = tls.VersionTLS10
	conn := dial(t, addr, client, nil)
	require.EqualValues(t, tls.VersionTLS13, conn.Peer().TLS.Version)
	require.Equal(t, string(client.Certificates[0].Certificate[0]), must(process(t, conn, Header{}, nil)))
}

func TestTraceAndOwnerPassThroughProcessors(t *testing.T) {
	trace := Trace{Parent: "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01", State: "a=1"}
	last := connect(t, &Server{Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		got, _ := TraceFrom(ctx)
		_, err := fmt.Fprint(w, got, e.Owner)
		return err
	})}, nil)
	first := connect(t, &Server{Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		_, err := last.Process(ctx, w, Header{Owner: e.Owner}, e.Body)
		return err
	})}, nil)

	owner := &Ownership{OwnerID: "ann", GroupID: "é", Scopes: []string{"a", "b"}}
	tree := must(first.Dehydrate(WithTrace(t.Context(), trace), Header{Owner: owner}, nil))
	require.NoError(t, tree.Send(t.Context(), Header{}, nil))
	require.NoError(t, tree.Send(t.Context(), Header{Metadata: map[string]string{"traceparent": "00-\r\nforged"}, Owner: &Ownership{}}, nil))
	tree.Seal()
	require.Equal(t, fmt.Sprint(trace, owner)+fmt.Sprint(Trace{}, &Ownership{}), gathered(t, tree))
}

func TestSlowStatusHookDelaysNothing(t *testing.T) {
	release, changes := make(chan struct{}), make(chan StatusChange, 10)
	conn := connect(t, &Server{Handler: newDesk()}, &Options{OnStatus: func(c StatusChange) {
		<-release
		changes <- c
		panic("which stops no later call")
	}})
	_, err := process(t, conn, do("fail"), nil)
	close(release)
	require.Equal(t, StatusChange{ID: ID{0, 1}, Status: StatusPending, Header: do("fail")}, <-changes)
	require.Equal(t, StatusProcessing, (<-changes).Status)
	require.Equal(t, StatusChange{ID: ID{0, 1}, Status: StatusFailed, Header: do("fail"), Err: err}, <-changes)
}

func dialPlainSimulated(t *testing.T, s *Server, capabilities string) plain {
	l := newLink()
	return dialPlainOn(t, s, l.node(1), l.node(2)).handshake(capabilities)
}

const (
	layer2    = "80 00000006 0801 1001 1801"
	heartbeat = "50000000 ffffffff 00000000"
)

func TestHeartbeats(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := dialPlainSimulated(t, &Server{Options: &Options{Heartbeat: 2 * time.Second, HeartbeatTimeout: 7 * time.Second}}, layer0Only)
		start := time.Now()
		for range 5 {
			p.expect(heartbeat)
			p.say(heartbeat)
		}
		require.Equal(t, 10*time.Second, time.Since(start).Round(time.Second))
		p.expectClose(CodeIdleTimeout)
		require.Equal(t, 17*time.Second, time.Since(start).Round(time.Second))
	})
}

func TestStatusesAtAFixedIntervalAndSize(t *testing.T) {
	for capabilities, size := range map[string]int{layer0Only: 108, "80 00000005 0801 c03e01": 100} {
		synctest.Test(t, func(t *testing.T) {
			opts := &Options{StatusInterval: time.Second, StatusPadding: 100}
			p := dialPlainSimulated(t, &Server{Handler: newDesk(), Options: opts}, capabilities)
			start := time.Now()
			for second := 1; second <= 4; second++ {
				if second == 3 {
					require.NoError(t, p.stream(entity(1, "")).Close())
				}
				b := make([]byte, 1000)
				require.Equal(t, size, must(p.control.Read(b)))
				require.InDelta(t, time.Duration(second)*time.Second, time.Since(start), float64(20*time.Millisecond))
				require.Equal(t, second == 3, strings.Contains(string(b), string(unhex("50300000 00000001"))))
			}
		})
	}
	synctest.Test(t, func(t *testing.T) {
		opts := &Options{StatusInterval: 100 * time.Millisecond}
		conn, _ := connectSimulated(t, &Server{Handler: newDesk(), Options: opts}, opts)
		require.Equal(t, "0!2!", gathered(t, sendAll(t, conn, nil, "", "fail", "")))
		require.NoError(t, conn.Shutdown(t.Context()))
	})
}

func withPolicy(p *pb.CompletionPolicy) func(*pb.EntityHeader) {
	return func(h *pb.EntityHeader) { h.CompletionPolicy = p }
}

func withMetadata(key, value string) func(*pb.EntityHeader) {
	return func(h *pb.EntityHeader) { h.Metadata = map[string]string{key: value} }
}

func TestPlainClientAtLayer2(t *testing.T) {
	s := &Server{Handler: HandlerFunc(func(_ context.Context, _ *ResultWriter, e *Entity) error {
		switch payload := string(must(io.ReadAll(e.Body))); {
		case e.Resumed != nil || e.Claim != 0 || e.Retries == 1 && payload == "once":
			return nil
		case payload == "yield":
			return &Yield{Reason: RateLimited, After: time.Nanosecond}
		}
		return errors.New("no")
	})}
	p := dialPlain(t, s).handshake(layer2)
	on := func(action pb.FailureAction) func(*pb.EntityHeader) {
		return withPolicy(&pb.CompletionPolicy{OnFailure: &action, RetryDelayMs: new(uint32(0))})
	}
	send := func(entity []byte) { _ = p.stream(entity).Close() }

	send(entity(1, "once", on(pb.FailureAction_FAILURE_ACTION_RETRY)))
	p.expect("50200000 00000001 00000000  50a00000 00000001 00000000  50200000 00000001 00000000  50300000 00000001 00000000")
	send(entity(2, "yield", on(pb.FailureAction_FAILURE_ACTION_RETRY)))
	p.expect("50200000 00000002 00000000  50880000 00000002 00000000 02 0000")
	p.read(int(p.read(1)[0]))
	p.expect("50200000 00000002 00000000  50300000 00000002 00000000")

	// A corrupt payload can be skipped, and is neither retried nor deferred.
	for i, final := range map[pb.FailureAction]string{2: "b", 3: "4", 4: "4"} {
		corrupt := entity(uint32(10+i), "x", on(i))
		corrupt[len(corrupt)-1]++
		send(corrupt)
		p.expect(fmt.Sprintf("50200000 %08x 00000000  50%s00000 %08[1]x 00000000", uint32(10+i), final))
	}

	send(entity(20, "x", on(pb.FailureAction_FAILURE_ACTION_DEFER)))
	p.expect("50200000 00000014 00000000  50980000 00000014 00000000")
	claim := ClaimID(binary.BigEndian.Uint64(p.read(8))).String()
	require.WithinDuration(t, time.Now().Add(24*time.Hour), time.UnixMicro(int64(binary.BigEndian.Uint64(p.read(8)))), time.Hour)
	for i, c := range []struct{ payload, claim, final string }{{"not empty", claim, "4"}, {"", "nonsense", "4"}, {"", claim, "3"}, {"", claim, "4"}} {
		send(entity(uint32(21+i), c.payload, withMetadata("ps-claim", c.claim)))
		require.Equal(t, fmt.Sprint(21+i, ":", c.final), p.final())
	}
	send(entity(30, "", withMetadata("ps-ownership", "!")))
	require.Equal(t, "30:4", p.final())
}

func TestReservedBitsAreIgnored(t *testing.T) {
	p := dialPlain(t, &Server{Handler: HandlerFunc(func(context.Context, *ResultWriter, *Entity) error { return nil })}).handshake(layer1)
	p.say("50107fff 00000001 0000ffff  557f0009 00000005")
	p.expect("55800009 00000005")
	require.NoError(t, p.stream(entity(1, "")).Close())
	require.Equal(t, "1:3", p.final())
}
