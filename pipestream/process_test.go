package pipestream

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestPayloadsOfEverySize(t *testing.T) {
	const part = 64 << 10
	for _, coreOnly := range []bool{false, true} {
		opts := &Options{PartSize: part, BufferBytes: 4 * part, CoreOnly: coreOnly, SpoolDir: t.TempDir()}
		s := &Server{Handler: echo, Options: opts}
		conn := connect(t, s, opts)
		for _, size := range []int{0, 1, smallPayload, smallPayload + 1, part - 1, part, part + 1, 2 * part, 20*part + 7} {
			payload := noise(size)
			requireEcho(t, conn, payload)

			got, err := process(t, conn, Header{}, pipe{text(payload)})
			require.NoError(t, err)
			require.True(t, got == payload, "%d bytes from a pipe", size)
		}
		requireIdle(t, s, conn)
	}
}

func TestHandlerSeesWhatWasSent(t *testing.T) {
	sent := Header{ContentType: "text/plain", Layer: ParsedData, DocID: "doc-1", Metadata: map[string]string{"é": "", "k": "v"}}
	answer := Header{ContentType: "application/json", Layer: SemanticLayer, Metadata: map[string]string{"pages": "3"}}
	conn := connect(t, &Server{Handler: HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
		assert.Equal(t, sent, e.Header)
		assert.Equal(t, ID{0, 1}, e.ID)
		assert.EqualValues(t, 5, e.Size)
		assert.Equal(t, sha256.Sum256([]byte("hello")), e.Checksum)
		assert.Nil(t, e.Parent)
		assert.Equal(t, "test", e.Conn.Peer().Session)
		assert.Equal(t, "pipestream/1", e.Conn.Peer().TLS.NegotiatedProtocol)
		assert.Equal(t, "triwire client", e.Conn.Peer().TLS.PeerCertificates[0].Subject.CommonName)
		w.Header = answer
		_, err := w.Write(nil)
		return err
	})}, nil)
	got, err := conn.Process(bounded(t), nil, sent, text("hello"))
	require.NoError(t, err)
	require.Equal(t, answer, got)
}

func TestBadHeadersAreRefusedBeforeSending(t *testing.T) {
	conn := connect(t, &Server{Handler: echo}, &Options{MaxHeaderBytes: 1000})
	for want, h := range map[string]Header{
		"reserved":               {Metadata: map[string]string{"ps-scope": "1"}},
		"metadata under":         {Metadata: map[string]string{"name": "\xff"}},
		"content type":           {ContentType: "\xff"},
		"data layer 4":           {Layer: 4},
		"Options.MaxHeaderBytes": {DocID: strings.Repeat("x", 1000)},
	} {
		_, err := process(t, conn, h, nil)
		require.ErrorContains(t, err, want)
	}
	require.Zero(t, conn.Stats().Sent)
}

func TestHandlerFailuresReachTheSender(t *testing.T) {
	s := &Server{Options: &Options{MaxHandlers: 1, PartSize: 1000}, Handler: HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
		switch e.Metadata["do"] {
		case "error":
			_, _ = w.Write(make([]byte, 5000)) // some of it is on its way already
			return errors.New("no\x1b[2J good")
		case "code":
			return fmt.Errorf("too many pages: %w", CodeEntityTooLarge)
		case "panic":
			panic("secret")
		case "exit":
			runtime.Goexit()
		}
		return echo(ctx, w, e)
	})}
	conn := connect(t, s, nil)
	for what, want := range map[string]string{
		"error": `the peer reports PIPESTREAM_HANDLER_FAILED: no\x1b[2J good`,
		"code":  "the peer reports PIPESTREAM_ENTITY_TOO_LARGE: too many pages",
		"panic": "the peer reports PIPESTREAM_HANDLER_FAILED: the handler panicked",
		"exit":  "the handler panicked",
	} {
		got, err := process(t, conn, do(what), text("x"))
		require.Empty(t, got)
		require.ErrorContains(t, err, want)
		var failure *Error
		require.ErrorAs(t, err, &failure)
		require.True(t, failure.Remote)
		requireEcho(t, conn, "still here")
	}
	requireIdle(t, s, conn)
}

// A changing source gives other bytes when it is read the second time.
type changing struct {
	*strings.Reader
	then string
}

func (c changing) Seek(offset int64, whence int) (int64, error) {
	if offset == 0 {
		return c.Reader.Seek(offset, whence)
	}
	c.Reset(c.then)
	return 0, nil
}

func TestChecksumIsVerified(t *testing.T) {
	for _, verifyFirst := range []bool{false, true} {
		var calls atomic.Int32
		s := &Server{Options: &Options{VerifyFirst: verifyFirst}, Handler: HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
			calls.Add(1)
			if e.Metadata["do"] == "read" {
				_, err := io.ReadAll(e.Body)
				assert.ErrorIs(t, err, CodeIntegrity)
			}
			_, err := io.WriteString(w, "all is well")
			return err
		})}
		conn := connect(t, s, &Options{PartSize: 4})
		for _, what := range []string{"read", "ignore"} {
			got, err := process(t, conn, do(what), changing{strings.NewReader("original"), "tampered"})
			require.ErrorIs(t, err, CodeIntegrity)
			require.Empty(t, got)
		}
		require.Equal(t, verifyFirst, calls.Load() == 0)

		_, err := process(t, conn, Header{}, changing{strings.NewReader("original"), "short"})
		require.ErrorContains(t, err, "became shorter")
		requireIdle(t, s, conn)
	}
}

type failingWriter struct{}

func (failingWriter) Write([]byte) (int, error) { return 0, io.ErrShortWrite }

func TestLocalFailuresEndProcess(t *testing.T) {
	s := &Server{Handler: echo}
	conn := connect(t, s, &Options{PartSize: 100, MaxUndeliveredBytes: 1})
	_, err := process(t, conn, Header{}, io.MultiReader(text(noise(1000)), iotest.ErrReader(io.ErrNoProgress)))
	require.ErrorIs(t, err, io.ErrNoProgress)

	_, err = conn.Process(bounded(t), failingWriter{}, Header{}, pipe{text(noise(10_000))})
	require.Equal(t, io.ErrShortWrite, err)
	requireIdle(t, s, conn)
}

// With room for only four streams, a path that kept one would soon block all.
func TestEveryFailureGivesBackItsStream(t *testing.T) {
	d := newDesk()
	s := &Server{Handler: d, Options: &Options{MaxInFlight: 2, MaxHandlers: 1, MaxEntityBytes: 600_000, MaxHeaderBytes: 500, SpoolDir: t.TempDir()}}
	conn := connect(t, s, &Options{MaxInFlight: 2, BufferBytes: 1 << 10, MaxSpoolBytes: 100_000, PartSize: 1000, SpoolDir: t.TempDir()})
	large := noise(500_000) // more than a stream's window
	for range 6 {
		_, err := process(t, conn, do("fail"), text(large))
		require.ErrorIs(t, err, CodeHandlerFailed)
		<-d.arrived

		_, err = process(t, conn, Header{}, text(large+large))
		require.ErrorIs(t, err, CodeEntityTooLarge)
		require.ErrorContains(t, err, "Options.MaxEntityBytes")

		_, err = process(t, conn, do(strings.Repeat("x", 500)), text("small"))
		require.ErrorContains(t, err, "Options.MaxHeaderBytes")

		_, err = process(t, conn, Header{}, text(large))
		require.ErrorContains(t, err, "Options.MaxSpoolBytes")
		<-d.arrived

		ctx, cancel := context.WithCancel(bounded(t))
		go func() { <-d.arrived; cancel() }()
		_, err = conn.Process(ctx, nil, do("wait"), text(large))
		require.ErrorIs(t, err, context.Canceled)
		require.Equal(t, "canceled", <-d.arrived)
	}
	requireEcho(t, conn, "still here")
	requireIdle(t, s, conn)
}

func TestWorkFlowsBothWaysAtOnce(t *testing.T) {
	opts := &Options{Handler: echo, MaxHandlers: 1, MaxInFlight: 2, Window: 64}
	flood := func(conn *Conn) {
		var senders sync.WaitGroup
		for i := range 24 {
			senders.Go(func() {
				payload := noise(300_000 + i)
				got, err := process(t, conn, Header{}, text(payload))
				assert.NoError(t, err)
				assert.True(t, got == payload)
			})
		}
		senders.Wait()
	}
	done := make(chan struct{})
	s := &Server{Options: opts, OnConnect: func(_ context.Context, conn *Conn) { flood(conn); close(done) }}
	conn := connect(t, s, opts)
	flood(conn)
	<-done
	requireIdle(t, s, conn)
	want := Stats{Conns: 1, Sent: Counts{Complete: 48}, Received: Counts{Complete: 48}}
	for _, got := range []Stats{conn.Stats(), s.Stats()} {
		require.Positive(t, got.BytesSent)
		want.BytesSent = got.BytesSent
		want.BytesReceived = got.BytesSent
		want.HandlerTime = got.HandlerTime
		require.Equal(t, want, got)
	}
}

func TestAnEndWithoutAHandlerRefusesWork(t *testing.T) {
	_, err := process(t, connect(t, &Server{}, nil), Header{}, text("x"))
	require.ErrorContains(t, err, "has no handler")
}

func TestALongBufferReachesTheHandlerWhole(t *testing.T) {
	conn := connect(t, &Server{Handler: HandlerFunc(func(_ context.Context, w *ResultWriter, e *Entity) error {
		_, err := fmt.Fprint(w, e.Size, ";")
		return err
	})}, &Options{PartSize: 1000})
	buffer := bytes.NewBufferString(noise(2500))
	got, err := process(t, conn, Header{}, buffer)
	require.NoError(t, err)
	require.Equal(t, "2500;", got)
	require.Zero(t, buffer.Len())
}

func TestAQuorumWithoutARatioIsRefused(t *testing.T) {
	_, err := connect(t, &Server{Handler: echo}, nil).Dehydrate(bounded(t), Header{Policy: &Policy{Mode: Quorum}}, nil)
	require.ErrorContains(t, err, "a quorum needs a ratio above 0")
	require.Equal(t, BestEffort, decodePolicy((&Policy{Mode: Quorum}).encode()).Mode, "a peer may send one")
}
