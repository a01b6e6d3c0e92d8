package lazily_test

import (
	"bytes"
	"context"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/lazily"
)

func TestConcurrentSendersOverASocket(t *testing.T) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer ln.Close()
	for _, codec := range codecs {
		opts := &lazily.StreamOptions{Codec: codec}
		out, err := net.Dial("tcp", ln.Addr().String())
		require.NoError(t, err)
		in, err := ln.Accept()
		require.NoError(t, err)

		message := func(i uint64) lazily.Message {
			return delta(i, i+1, lazily.CellSet(1, text(strings.Repeat("x", 1+int(i)*5000))))
		}
		w := lazily.NewWriter(out, opts)
		var senders sync.WaitGroup
		for i := range uint64(16) {
			senders.Go(func() { assert.NoError(t, w.Send(t.Context(), message(i))) })
		}
		r := lazily.NewReader(in, opts)
		for range 16 {
			m, err := r.Recv(t.Context())
			require.NoError(t, err)
			require.Equal(t, message(m.Delta.BaseEpoch), m)
		}
		senders.Wait()
		require.NoError(t, out.Close())
		_, err = r.Recv(t.Context())
		require.Equal(t, io.EOF, err)
		require.NoError(t, in.Close())
	}
}

func TestBadFramesComeAfterGoodOnes(t *testing.T) {
	good := frames(encode(t, lazily.JSON, delta(1, 2))).String()
	for tail, want := range map[string]error{
		"\x00\x00\x00\x00" + good: lazily.ErrInvalid,
		"\x01\x00\x00\x01":        lazily.ErrFrameTooLarge,
		"\x00\x00\x00\x01{":       io.ErrUnexpectedEOF,
		"\x05\x00":                io.ErrUnexpectedEOF,
	} {
		r := lazily.NewReader(iotest.OneByteReader(strings.NewReader(good+tail)), nil)
		m, err := r.Recv(t.Context())
		require.NoError(t, err)
		require.Equal(t, delta(1, 2), m)
		for range 2 {
			_, err = r.Recv(t.Context())
			require.ErrorIs(t, err, want)
			var fault *lazily.FrameError
			require.ErrorAs(t, err, &fault)
			require.EqualValues(t, len(good), fault.Offset)
		}
	}
}

func TestRefusedMessageLeavesTheWriterUsable(t *testing.T) {
	var buf bytes.Buffer
	small := encode(t, lazily.JSON, delta(1, 2))
	w := lazily.NewWriter(&buf, &lazily.StreamOptions{MaxFrameBytes: len(small)})
	err := w.Send(t.Context(), delta(1, 20))
	require.ErrorIs(t, err, lazily.ErrFrameTooLarge)
	require.ErrorContains(t, err, "StreamOptions.MaxFrameBytes")
	require.ErrorIs(t, w.Send(t.Context(), lazily.Message{}), lazily.ErrInvalid)
	require.NoError(t, w.Send(t.Context(), delta(1, 2)))
	require.Equal(t, frames(small).String(), buf.String())
}

func briefly(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	t.Cleanup(cancel)
	return ctx
}

func TestInterruptedRecvLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := net.Pipe()
		wire := frames(encode(t, lazily.JSON, delta(1, 2))).Bytes()
		r := lazily.NewReader(b, nil)

		go func() { _, _ = a.Write(wire[:10]) }()
		_, err := r.Recv(briefly(t))
		require.ErrorIs(t, err, context.DeadlineExceeded)

		go func() { _, _ = a.Write(wire[10:]) }()
		m, err := r.Recv(briefly(t))
		require.NoError(t, err)
		require.Equal(t, delta(1, 2), m)
	})
}

func TestInterruptedSend(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := net.Pipe()
		w := lazily.NewWriter(a, nil)
		require.ErrorIs(t, w.Send(briefly(t), delta(1, 2)), context.DeadlineExceeded)

		// Nothing went out, so the stream is whole. After half a frame it is not.
		go func() { _, _ = b.Read(make([]byte, 5)) }()
		require.ErrorIs(t, w.Send(briefly(t), delta(1, 2)), context.DeadlineExceeded)
		require.ErrorIs(t, w.Send(briefly(t), delta(1, 2)), io.ErrUnexpectedEOF)
	})
}

// Whatever a stream has, a Receiver takes it, and its graph can be encoded and taken again.
func FuzzStream(f *testing.F) {
	f.Add(append(framed(snapshotOfA), framed(`{"Delta":{"base_epoch":7,"epoch":8,"ops":[{"EdgeAdd":{"dependent":2,"dependency":1}},{"NodeRemove":{"node":1}}]}}`)...), byte(0))
	f.Add(append(framed("\x00\x01\x01\x01\x01a\x00\x01b\x00\x01\x01"), framed("\x01\x01\x02\x02\x02\x01\x00\x01\x00\x00")...), byte(1))
	f.Fuzz(func(t *testing.T, stream []byte, config byte) {
		in := lazily.NewReader(bytes.NewReader(stream), &lazily.StreamOptions{Codec: lazily.Codec(config % 3)})
		r := lazily.NewReceiver(&lazily.ReceiverOptions{Lenient: config > 127})
		for m, err := in.Recv(t.Context()); err == nil; m, err = in.Recv(t.Context()) {
			must(r.Apply(m))
		}
		again := lazily.NewReceiver(nil)
		must(again.Apply(must(lazily.JSON.Decode(must(lazily.JSON.Append(nil, lazily.Message{Snapshot: r.Snapshot()}))))))
		require.Equal(t, r.Snapshot(), again.Snapshot())
	})
}
