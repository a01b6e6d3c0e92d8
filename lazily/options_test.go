package lazily_test

import (
	"bytes"
	"context"
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/option"
	"github.com/triwire/triwire/lazily"
)

func requireOption(t *testing.T, err error, want option.Name) {
	t.Helper()
	require.ErrorContains(t, err, string(want))
	name, _ := option.Of(err)
	require.Equal(t, want, name)
}

func TestErrorsCarryTheOptionThatTheyName(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		state := newState("a")
		dial := inMemory(newServer(t, state, lazily.Options{MaxFrameBytes: 1000}))

		_, err := lazily.Connect(t.Context(), dial, &lazily.Options{Codec: lazily.Binary})
		requireOption(t, err, "Options.Codec")
		_, err = lazily.Connect(t.Context(), dial, &lazily.Options{Session: "other"})
		requireOption(t, err, "Options.Session")

		c := &cable{to: dial}
		cutOff := connect(t, c.dial, lazily.Options{RetryFor: time.Second})
		c.move(func(context.Context) (io.ReadWriteCloser, error) { return nil, io.ErrClosedPipe })
		requireOption(t, end(t, cutOff), "Options.RetryFor")

		r := connect(t, dial, lazily.Options{})
		requireOption(t, lazily.Set(t.Context(), r, 1, noise(2000)), "Options.MaxFrameBytes")
		require.NoError(t, state.Apply(lazily.CellSet(1, text(noise(2000)))))
		requireOption(t, end(t, r), "Options.MaxFrameBytes")

		in := lazily.NewReader(bytes.NewReader(framed("12345")), &lazily.StreamOptions{MaxFrameBytes: 4})
		_, err = in.Recv(t.Context())
		requireOption(t, err, "StreamOptions.MaxFrameBytes")
	})
}
