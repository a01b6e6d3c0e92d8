package gs1_test

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
)

type opaque struct{ gs1.Conn }

type unwrappable struct{ gs1.Conn }

func (u unwrappable) Unwrap() gs1.Conn { return u.Conn }

// A sendOnly has a Recv of its own, which is not meant to be called.
type sendOnly struct{ gs1.Conn }

func (sendOnly) Recv(context.Context) (gs1.Frame, error) { panic("not implemented") }

type unwrappableSendOnly struct{ sendOnly }

func (u unwrappableSendOnly) Unwrap() gs1.Conn { return u.Conn }

func TestSessionOnAWrappedFileNumbersOn(t *testing.T) {
	path := filepath.Join(t.TempDir(), "events.gs1")
	var want []gs1.Frame
	for seq, wrap := range []func(gs1.Conn) gs1.Conn{
		func(c gs1.Conn) gs1.Conn { return sendOnly{c} },
		func(c gs1.Conn) gs1.Conn { return unwrappableSendOnly{sendOnly{c}} },
		func(c gs1.Conn) gs1.Conn { return opaque{c} },
		func(c gs1.Conn) gs1.Conn { return unwrappable{opaque{unwrappable{c}}} },
	} {
		s := gs1.NewSession(wrap(must(gs1.AppendFile(path, nil))), nil)
		require.NoError(t, s.Stream(1).Row(t.Context(), 0))
		require.NoError(t, s.Close())
		want = append(want, row(uint64(seq), "0"))
	}

	// Frames that are sent without a session are recorded as they are.
	file := must(gs1.AppendFile(path, nil))
	_, err := file.Recv(t.Context())
	require.ErrorIs(t, err, errors.ErrUnsupported)
	require.NoError(t, file.Send(t.Context(), want[0]))
	require.NoError(t, file.Close())
	require.Equal(t, string(encode(t, gs1.Text, append(want, want[0])...)), string(must(os.ReadFile(path))))
}

// An eventStream stands for SSE: it only sends, and carries cursors beside the frames.
type eventStream struct {
	gs1.Conn
	from    gs1.Resume
	cursors []string
}

func (e *eventStream) Resume() gs1.Resume { return e.from }

func (e *eventStream) SendWithCursors(ctx context.Context, frames []gs1.Frame, cursorAfter func(int) string) error {
	for i := range frames {
		e.cursors = append(e.cursors, cursorAfter(i))
	}
	return e.Send(ctx, frames...)
}

// A censor drops the frames of SID 2.
type censor struct{ unwrappable }

func (c censor) Send(ctx context.Context, frames ...gs1.Frame) error {
	kept := slices.DeleteFunc(slices.Clone(frames), func(f gs1.Frame) bool { return f.SID == 2 })
	return c.Conn.Send(ctx, kept...)
}

func TestFeedResumesThroughAWrapperThatSeesEveryFrame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		feed := closing(t, gs1.NewFeed(nil))
		cursor := ""
		for _, want := range []string{"1 0 row", "1 1 row"} {
			require.NoError(t, feed.Stream(1).Row(t.Context(), 0))
			require.NoError(t, feed.Stream(2).Row(t.Context(), "secret"))

			var wire bytes.Buffer
			stream := &eventStream{Conn: gs1.NewConn(nil, &wire, nil), from: gs1.Resume{Cursor: cursor}}
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			require.ErrorIs(t, feed.ServeConn(ctx, censor{unwrappable{stream}}), context.DeadlineExceeded)
			cancel()

			expect(t, closing(t, gs1.NewConn(&wire, nil, nil)), "ui Cursor", want, "ui Cursor")
			cursor = stream.cursors[len(stream.cursors)-1]
		}
	})
}

type withCursor struct{ gs1.Conn }

func (withCursor) Cursor() string { return "here" }

func TestFollowerGetsCursorsThroughAWrapper(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		wire := bytes.NewReader(encode(t, gs1.Text, row(0, "")))
		dial := func(context.Context, gs1.Resume) (gs1.Conn, error) {
			return unwrappable{withCursor{gs1.NewConn(wire, nil, nil)}}, nil
		}
		follower := closing(t, must(gs1.NewFollower(t.Context(), dial, nil)))
		next(t, follower)
		synctest.Wait()
		require.Equal(t, "here", follower.Cursor())
	})
}
