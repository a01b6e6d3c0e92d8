package gs1_test

import (
	"bytes"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/internal/option"
)

func TestErrorsCarryTheOptionThatTheyName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		requireNames := func(want string, err error) {
			t.Helper()
			require.ErrorContains(t, err, "("+want+")")
			name, _ := option.Of(err)
			require.EqualValues(t, want, name)
		}
		long := row(0, "too long")
		text := encode(t, gs1.Text, long)

		_, err := gs1.NewReader(bytes.NewReader(text), &gs1.ReaderOptions{MaxPayloadBytes: 1}).Read()
		requireNames("ReaderOptions.MaxPayloadBytes", err)
		_, err = gs1.NewReader(bytes.NewReader(text), &gs1.ReaderOptions{MaxHeaderBytes: 10}).Read()
		requireNames("ReaderOptions.MaxHeaderBytes", err)
		requireNames("WriterOptions.MaxPayloadBytes", gs1.NewWriter(io.Discard, &gs1.WriterOptions{MaxPayloadBytes: 1}).Write(long))

		feed := closing(t, gs1.NewFeed(&gs1.Options{MaxPayloadBytes: 1, MaxSIDs: 2}))
		requireNames("Options.MaxPayloadBytes", feed.Relay(t.Context(), long))
		require.NoError(t, feed.Stream(1).Row(t.Context(), 0))
		require.NoError(t, feed.Stream(2).Row(t.Context(), 0))
		requireNames("Options.MaxSIDs", feed.Stream(3).Row(t.Context(), 0))

		board := newSwitchboard(t, feed)
		follower := board.follow(&gs1.Options{MaxSIDs: 1, RetryFor: time.Second})
		next(t, follower)
		requireNames("Options.MaxSIDs", nextFault(t, follower, gs1.ErrLimit))
		board.switchTo(nil)
		requireNames("Options.RetryFor", nextFault(t, follower, gs1.ErrCut))
	})
}
