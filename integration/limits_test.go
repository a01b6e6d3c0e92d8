package integration

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1"
	"github.com/triwire/triwire/gs1/glyph"
	"github.com/triwire/triwire/lazily"
	"github.com/triwire/triwire/lazily/graph"
	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/dissect"
)

// endless repeats a byte, and counts how many were taken.
type endless struct {
	b     byte
	taken atomic.Int64
}

func (e *endless) Read(p []byte) (int, error) {
	if e.taken.Add(int64(len(p))) > 64<<20 {
		return 0, io.ErrNoProgress
	}
	return copy(p, bytes.Repeat([]byte{e.b}, len(p))), nil
}

// Each input is one past a default limit, and has no end. To refuse it takes little reading and little memory.
func TestEachDefaultLimitRefusesAtOnceAndNamesItsOption(t *testing.T) {
	frames := func(format gs1.Format) func(io.Reader) error {
		return func(r io.Reader) error {
			_, err := gs1.NewReader(r, &gs1.ReaderOptions{Format: format}).Read()
			return err
		}
	}
	text := func(parse func([]byte, *glyph.Options) (glyph.Value, error)) func(io.Reader) error {
		return func(r io.Reader) error {
			_, err := parse(must(io.ReadAll(io.LimitReader(r, 100_000))), nil)
			return err
		}
	}
	served := func(r io.Reader) error {
		s := lazily.NewServer(graph.New(nil), &lazily.Options{Codec: lazily.Binary, NoHandshake: true})
		defer s.Close()
		near, far := net.Pipe()
		go io.Copy(io.Discard, near) //nolint:errcheck // the server tells
		return s.ServeConn(t.Context(), lazily.Join(io.NopCloser(r), far))
	}
	little, big := func(n uint32) string { return string(binary.LittleEndian.AppendUint32(nil, n)) }, func(n uint32) string { return string(binary.BigEndian.AppendUint32(nil, n)) }
	var large bytes.Buffer
	require.NoError(t, gs1.NewWriter(&large, &gs1.WriterOptions{Format: gs1.Binary, MaxPayloadBytes: 1 << 30}).Write(gs1.Frame{Payload: make([]byte, 64<<20+1)}))
	const ops = 1<<20 + 1

	for _, c := range []struct {
		start  string
		filler byte
		read   func(io.Reader) error
		want   string
		budget int
	}{
		{"@frame{v=1 sid=1 seq=0 kind=doc len=67108865}\n", 'x', frames(gs1.Text), "limit of 67108864 (ReaderOptions.MaxPayloadBytes)", 64 << 10},
		{large.String()[:100], 0, frames(gs1.Binary), "limit of 67108864 (ReaderOptions.MaxPayloadBytes)", 64 << 10},
		{"@frame{", ' ', frames(gs1.Text), "limit of 65536 bytes (ReaderOptions.MaxHeaderBytes)", 128 << 10},
		{"", '[', text(glyph.Parse), "128 (Options.MaxDepth)", 128 << 10},
		{"", '[', text(glyph.ParseJSON), "128 (Options.MaxDepth)", 128 << 10},
		{little(16<<20 + 1), 0, served, "limit of 16777216 (Options.MaxFrameBytes)", 64 << 10},
		{little(6+2*ops) + "\x01\x00\x01" + string(binary.AppendUvarint(nil, ops)), 2, served, "limit of 1048576 (a sixteenth of Options.MaxFrameBytes)", 4 << 20},
		{"\x80" + big(1<<24), 0, func(r io.Reader) error { return dissect.Control(io.Discard, r, pipestream.Limits{}) }, "limit of 16777215 (the draft's limit)", 64 << 10},
		{big(1<<20 + 1), 0, func(r io.Reader) error { return dissect.Entity(io.Discard, r, pipestream.Limits{}) }, "limit of 1048576 (Options.MaxHeaderBytes)", 64 << 10},
	} {
		var before, after runtime.MemStats
		rest := &endless{b: c.filler}
		runtime.ReadMemStats(&before)
		err := c.read(io.MultiReader(strings.NewReader(c.start), rest))
		runtime.ReadMemStats(&after)
		require.ErrorContains(t, err, c.want)
		require.LessOrEqual(t, int(rest.taken.Load()), c.budget, c.want)
		require.Less(t, int(after.TotalAlloc-before.TotalAlloc), 1<<20+4*c.budget, c.want)
	}
}

func TestPipeStreamsDepthAndWaitsNameTheirOptions(t *testing.T) {
	ctx, opts := within(t, time.Minute), &pipestream.Options{Timeout: time.Second}
	s := newSite(t)
	conn := must(pipestream.Dial(ctx, s.serve(&pipestream.Server{
		Options: &pipestream.Options{ClaimLife: 2 * time.Second},
		Handler: handler(func(ctx context.Context, _ *pipestream.ResultWriter, e *pipestream.Entity) error {
			if e.Size == 0 {
				return &pipestream.Deferral{}
			}
			<-ctx.Done()
			return nil
		}),
	}), s.clientTLS, opts))
	defer conn.Close()

	tree := must(conn.Dehydrate(ctx, pipestream.Header{}, nil))
	for range 6 {
		tree = must(tree.Dehydrate(ctx, pipestream.Header{}))
	}
	_, err := tree.Dehydrate(ctx, pipestream.Header{})
	require.ErrorContains(t, err, "Options.MaxDepth")

	require.NoError(t, tree.Send(ctx, pipestream.Header{}, strings.NewReader("never ends")))
	require.ErrorContains(t, tree.Checkpoint(ctx), "Options.Timeout")

	var deferred *pipestream.Error
	_, err = conn.Process(ctx, nil, pipestream.Header{}, nil)
	require.ErrorAs(t, err, &deferred)
	require.Eventually(t, func() bool {
		_, err = conn.Query(ctx, deferred.Claim.ID)
		return err != nil
	}, time.Minute, 10*time.Millisecond)
	require.ErrorContains(t, err, "Options.ClaimLife")
}
