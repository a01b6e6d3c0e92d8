package pipestream

import (
	"context"
	"fmt"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// pausing reads two bytes and returns pause, and then answers with its state and the rest.
func pausing(pause func(at StoppingPoint) error) Handler {
	return HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		if e.Resumed == nil {
			state := make([]byte, 2)
			must(io.ReadFull(e.Body, state))
			must(io.WriteString(w, "void"))
			return pause(StoppingPoint{State: state, BytesProcessed: 2, PartsComplete: 1, PartsTotal: 3, Ref: "page 1"})
		}
		must(e.Body.(io.Seeker).Seek(e.Resumed.BytesProcessed, io.SeekStart))
		must(fmt.Fprintf(w, "%s|", e.Resumed.State))
		return echo(ctx, w, e)
	})
}

func background(t *testing.T, conn *Conn, h Header, payload string) <-chan string {
	result := make(chan string, 1)
	go func() {
		got, err := process(t, conn, h, text(payload))
		if err != nil {
			got = err.Error()
		}
		result <- got
	}()
	return result
}

func TestYieldAndResume(t *testing.T) {
	s := &Server{
		Options: &Options{VerifyFirst: true, MaxHandlers: 1, PartSize: 1},
		Handler: pausing(func(at StoppingPoint) error { return &Yield{Reason: AwaitingApproval, At: at} }),
	}
	addr, client := listen(t, s)
	yields := make(chan Yielded, 1)
	opts := &Options{OnYield: func(_ context.Context, _ *Conn, y Yielded) { yields <- y }}
	conn, other := dial(t, addr, client, opts), dial(t, addr, client, opts)
	ctx := bounded(t)

	// A yielded entity holds no handler, so three wait with one.
	first, y1 := background(t, conn, do("first"), "abcd"), <-yields
	second, y2 := background(t, conn, Header{}, "efgh"), <-yields
	third, y3 := background(t, other, Header{}, "abcd"), <-yields
	require.Equal(t, Yielded{y1.ID, do("first"), AwaitingApproval, y1.Token, StoppingPoint{BytesProcessed: 2, PartsComplete: 1, PartsTotal: 3, Ref: "page 1"}}, y1)
	require.Equal(t, y1.ID, y3.ID)
	require.NotContains(t, string(y2.Token), "ef", "the state stays with the processor")

	require.ErrorIs(t, conn.Resume(ctx, y1.ID, y2.Token), CodeEntityInvalid, "another entity's")
	require.ErrorIs(t, conn.Resume(ctx, y1.ID, y3.Token), CodeEntityInvalid, "another connection's")
	require.ErrorIs(t, conn.Resume(ctx, y1.ID, nil), CodeEntityInvalid)
	require.NoError(t, conn.Resume(ctx, y1.ID, y1.Token))
	require.ErrorIs(t, conn.Resume(ctx, y1.ID, y1.Token), CodeEntityInvalid, "spent")
	require.Equal(t, "ab|cd", <-first)

	// With a wrong checksum, the work starts from the beginning, and so yields again.
	var token pb.YieldToken
	require.NoError(t, proto.Unmarshal(y2.Token, &token))
	token.Validation.StateChecksum[0]++
	require.ErrorIs(t, conn.Resume(ctx, y2.ID, must(proto.Marshal(&token))), CodeIntegrity)
	again := <-yields
	require.ErrorIs(t, conn.Resume(ctx, y2.ID, y2.Token), CodeEntityInvalid)
	require.NoError(t, conn.Resume(ctx, again.ID, again.Token))
	require.Equal(t, "ef|gh", <-second)

	require.NoError(t, other.Close())
	require.Contains(t, <-third, "closed")
	requireIdle(t, s, conn)
}

func TestYieldEndsByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var statuses journal
		yields := make(chan Yield, 1)
		s := &Server{Options: &Options{VerifyFirst: true}, Handler: pausing(func(at StoppingPoint) error {
			y := <-yields
			y.At = at
			return fmt.Errorf("wrapped: %w", &y)
		})}
		conn, _ := connectSimulated(t, s, &Options{OnStatus: statuses.record})
		open := make(chan struct{})
		close(open)
		for _, y := range []Yield{{After: 10 * time.Second}, {Until: open}} {
			yields <- y
			start := time.Now()
			require.Equal(t, "ab|c", <-background(t, conn, Header{}, "abc"))
			require.Equal(t, y.After, time.Since(start).Round(time.Second))
			require.Equal(t, "[PENDING PROCESSING YIELDED PROCESSING COMPLETE]", statuses.take())
		}

		// The policy's timeout runs on meanwhile.
		yields <- Yield{After: 10 * time.Second}
		require.Contains(t, <-background(t, conn, Header{Policy: &Policy{Timeout: 5 * time.Second}}, "abc"), "TIMED_OUT")
		require.Equal(t, "[PENDING PROCESSING YIELDED ABANDONED]", statuses.take())
		requireIdle(t, s, conn)
	})
}

func TestPauseNeedsThePayload(t *testing.T) {
	conn := connect(t, &Server{Options: &Options{MaxHeaderBytes: 1000}, Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		switch {
		case e.Resumed != nil:
			return echo(ctx, w, e)
		case e.Metadata["do"] == "read":
			must(e.Body.Read(make([]byte, 1)))
		case e.Metadata["do"] == "hoard":
			return &Deferral{At: StoppingPoint{State: make([]byte, 1001)}}
		}
		return &Yield{After: time.Nanosecond}
	})}, nil)
	requireEcho(t, conn, "unread, so it can be spooled now")
	require.Contains(t, <-background(t, conn, do("read"), "abc"), "Options.VerifyFirst")
	require.Contains(t, <-background(t, conn, do("hoard"), "abc"), "Options.MaxHeaderBytes")
}

func TestPauseWithoutLayer2(t *testing.T) {
	for want, pause := range map[string]func(StoppingPoint) error{
		"ab|c":                    func(at StoppingPoint) error { return &Yield{At: at, After: time.Nanosecond} },
		"waits to be resumed":     func(StoppingPoint) error { return &Yield{} },
		"deferring needs Layer 2": func(StoppingPoint) error { return &Deferral{} },
	} {
		conn := connect(t, &Server{Options: &Options{VerifyFirst: true}, Handler: pausing(pause)}, &Options{CoreOnly: true})
		require.Contains(t, <-background(t, conn, Header{}, "abc"), want)
	}
}
