package lazily_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
	"github.com/triwire/triwire/lazily"
)

// inParts returns opts with small frames, and room for large messages.
func inParts(opts lazily.Options) lazily.Options {
	opts.MaxFrameBytes = 1000
	opts.MaxMessageBytes = 1 << 20
	return opts
}

func TestMessagesAboveOneFrameAreAppliedWhole(t *testing.T) {
	eachTransport(t, func(t rig) {
		first, second := noise(9000), noise(9000)
		state := newState(first, "a")
		_, dial := t.serve(state, t.opts)
		applied := make(chan lazily.Message, 100)
		opts := inParts(t.opts)
		opts.OnMessage = func(m lazily.Message) { applied <- m }
		r := connect(t, dial, opts)
		require.Len(t, (<-applied).Snapshot.Nodes, 2)
		require.Equal(t, []string{first, "a"}, values(r))

		// These share writes, in which some frames need splitting and others do not.
		const rounds = 10
		for range rounds {
			require.NoError(t, state.Apply(lazily.CellSet(1, text(second)), lazily.CellSet(2, text(first))))
			require.NoError(t, state.Apply(lazily.CellSet(1, text("b")), lazily.CellSet(2, text("c"))))
		}
		for range 2 * rounds {
			require.Len(t, (<-applied).Delta.Ops, 2)
		}

		// A write may be as large as one of the server's own frames.
		require.NoError(t, r.Write(bounded(t), lazily.Node{ID: 2, Value: text(second)}))
		awaitValues(t, r, "b", second)
		require.EqualValues(t, 1, r.Stats().Snapshots)
	})
}

func TestGraphAboveOneFrameNeedsNoOption(t *testing.T) {
	large := strings.Repeat("x", 5<<20) // JSON spells each of these bytes in four.
	r := connect(t, inMemory(newServer(t, newState(large), lazily.Options{})), lazily.Options{})
	require.True(t, values(r)[0] == large)
}

// A bare data channel carries 256 KiB at most, which a wrapper without Unwrap cannot say.
func TestLargeValuesPassAnOpaqueWrapper(t *testing.T) {
	eachTransport(t, func(t rig) {
		first, second := strings.Repeat("x", 300<<10), strings.Repeat("y", 300<<10)
		if t.opts.Codec == lazily.JSON {
			first, second = first[:75<<10], second[:75<<10]
		}
		state := newState(first)
		_, dial := t.serve(state, t.opts)
		r := connect(t, func(ctx context.Context) (io.ReadWriteCloser, error) {
			conn, err := dial(ctx)
			return struct{ io.ReadWriteCloser }{conn}, err
		}, t.opts)
		require.True(t, values(r)[0] == first)

		require.NoError(t, r.Write(bounded(t), lazily.Node{ID: 1, Value: text(second)}))
		require.NoError(t, r.Close())
		eventually(t, func() bool { return string(state.Snapshot().Nodes[0].Value.Payload) == second })
	})
}

func TestLimitsOfAMessageNameTheirOption(t *testing.T) {
	for name, c := range map[string]struct {
		server, replica lazily.Options
		want            string
	}{
		"a replica with small frames keeps its bound": {replica: lazily.Options{MaxFrameBytes: 1000}, want: "1000 (Options.MaxFrameBytes"},
		"the replica's limit":                         {replica: lazily.Options{MaxFrameBytes: 1000, MaxMessageBytes: 5000}, want: "5000 (Options.MaxMessageBytes"},
		"the server's limit":                          {server: lazily.Options{MaxFrameBytes: 1000, MaxMessageBytes: 5000}, want: "5000 (Options.MaxMessageBytes"},
		"a limit below one frame":                     {replica: lazily.Options{MaxMessageBytes: 5000}, want: "5000 (Options.MaxMessageBytes"},
		"frames too small for parts":                  {replica: lazily.Options{MaxFrameBytes: 9, MaxMessageBytes: 1 << 20}, want: "9 (Options.MaxFrameBytes"},
	} {
		t.Run(name, func(t *testing.T) {
			dial := inMemory(newServer(t, newState(noise(9000)), c.server))
			_, err := lazily.Connect(bounded(t), dial, &c.replica)
			require.ErrorIs(t, err, lazily.ErrFrameTooLarge)
			require.ErrorContains(t, err, c.want)
		})
	}
}

func TestReplicaWritesNoMoreThanAServersFrame(t *testing.T) {
	r := connect(t, inMemory(newServer(t, newState("a"), inParts(lazily.Options{}))), lazily.Options{})
	err := r.Write(bounded(t), lazily.Node{ID: 1, Value: text(noise(2000))})
	require.ErrorIs(t, err, lazily.ErrFrameTooLarge)
	requireOption(t, err, "Options.MaxFrameBytes")
}

// offerOfParts is the feature of a peer that has no limit of its own.
const offerOfParts = `"triwire-parts-v1:18446744073709551615"`

// smallFramesHello returns the handshake of a peer that has frames of 1000 bytes.
func smallFramesHello(features string) []byte {
	return framed(`{"protocol_id":"lazily-ipc","protocol_major_version":1,"codec":"json","max_frame_size":1000,` +
		`"peer_id":1,"session_id":"default","features":[` + features + `]}`)
}

func TestPeerWithoutTheOfferGetsNoParts(t *testing.T) {
	for _, features := range []string{"", `"triwire-parts-v1:many"`, `"triwire-parts-v2:100000"`} {
		s := newServer(t, newState(noise(9000)), lazily.Options{})
		conn := must(inMemory(s)(t.Context()))
		must(conn.Write(smallFramesHello(features)))
		sent := must(io.ReadAll(conn))

		afterHandshake := sent[4+binary.LittleEndian.Uint32(sent):]
		require.Len(t, afterHandshake, 4)
		require.Greater(t, binary.LittleEndian.Uint32(afterHandshake), uint32(9000))
	}
}

// serveScript gives a server the frames of a peer, and returns the result of ServeConn.
func serveScript(t testing.TB, opts lazily.Options, script []byte) error {
	s := newServer(t, newState("a"), opts)
	_, discarded := io.Pipe()
	out := struct {
		io.Writer
		io.Closer
	}{io.Discard, discarded}
	return s.ServeConn(bounded(t), lazily.Join(io.NopCloser(bytes.NewReader(script)), out))
}

func TestServerRefusesBadParts(t *testing.T) {
	part := func(mark, data string) string { return string(framed(mark + data)) }
	const more, last = "\xfd", "\xfe"
	const ack = `{"OutboxAck":{"through_epoch":0}}`

	for name, c := range map[string]struct {
		features, frames string
		want             error
	}{
		"good parts":           {offerOfParts, part(more, ack[:9]) + part(last, ack[9:]), nil},
		"no offer":             {"", part(last, ack), lazily.ErrInvalid},
		"an empty part":        {offerOfParts, part(more, ""), lazily.ErrInvalid},
		"a message among them": {offerOfParts, part(more, "{") + part("", ack), lazily.ErrInvalid},
		"no last part":         {offerOfParts, part(more, ack), io.ErrUnexpectedEOF},
		"more than a frame":    {offerOfParts, strings.Repeat(part(more, noise(900)), 3), lazily.ErrFrameTooLarge},
	} {
		t.Run(name, func(t *testing.T) {
			opts := lazily.Options{MaxFrameBytes: 2000, MaxMessageBytes: 1 << 20}
			require.ErrorIs(t, serveScript(t, opts, append(smallFramesHello(c.features), c.frames...)), c.want)
		})
	}
}

// FuzzParts cuts a write into parts of any sizes, and then adds any bytes.
func FuzzParts(f *testing.F) {
	f.Add([]byte{1, 200, 3}, []byte{})
	f.Add([]byte{}, framed("\xfd{"))
	f.Fuzz(func(t *testing.T, sizes, tail []byte) {
		write := lazily.Message{Delta: &lazily.Delta{Epoch: 1, Ops: []lazily.Op{lazily.CellSet(77, text(strings.Repeat("x", 150)))}}}
		rest := string(must(lazily.JSON.Append(nil, write)))
		script := smallFramesHello(offerOfParts)
		for _, size := range sizes {
			if n := 1 + int(size); n < len(rest) {
				script = append(script, framed("\xfd"+rest[:n])...)
				rest = rest[n:]
			}
		}
		script = append(script, framed("\xfe"+rest)...)

		var refused []lazily.NodeID
		opts := lazily.Options{OnRefused: func(_ *lazily.Peer, r lazily.Refusal) { refused = append(refused, r.Node) }}
		err := serveScript(t, opts, append(script, tail...))
		require.NotContains(t, fmt.Sprint(err), "panic")
		require.Contains(t, refused, lazily.NodeID(77))
	})
}

// acrossLink returns a Dialer whose connections to s cross link.
func acrossLink(s *lazily.Server, link *slowlink.Link) lazily.Dialer {
	return func(context.Context) (io.ReadWriteCloser, error) {
		near, far := link.Pipe()
		go s.ServeConn(context.Background(), far) //nolint:errcheck // the replica tells
		return near, nil
	}
}

func TestLongMessageOutlastsEveryTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := inParts(lazily.Options{Codec: lazily.Postcard, Timeout: time.Second, Heartbeat: true})
		link := slowlink.New(slowlink.Config{Rate: 20_000, SendBuffer: 8 << 10})
		first, second := noise(200_000), noise(200_000)
		state := newState(first)
		s := newServer(t, state, opts)
		r := must(lazily.Connect(t.Context(), acrossLink(s, link), &opts))
		defer r.Close()

		require.NoError(t, state.Apply(lazily.CellSet(1, text(second))))
		require.NoError(t, s.Shutdown(t.Context()))
		require.True(t, values(r)[0] == second)
		require.EqualValues(t, 1, r.Stats().Connects)
	})
}

func TestMessageThatStallsIsNeverApplied(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		opts := inParts(lazily.Options{Codec: lazily.Postcard, Timeout: time.Second})
		link := slowlink.New(slowlink.Config{Rate: 20_000, SendBuffer: 8 << 10})
		state := newState("a", "b")
		s := newServer(t, state, opts)
		r := must(lazily.Attach(t.Context(), must(acrossLink(s, link)(t.Context())), &opts))
		defer r.Close()

		require.NoError(t, state.Apply(lazily.CellSet(1, text("c")), lazily.CellSet(2, text(noise(200_000)))))
		time.AfterFunc(5*time.Second, link.Stall)
		require.ErrorIs(t, end(t, r), lazily.ErrSilent)
		require.Equal(t, []string{"a", "b"}, values(r))
	})
}

func TestPeerWithoutAGrantIsNotBuffered(t *testing.T) {
	padding := strings.Repeat(" ", 8<<20)
	write := `{"Delta":{"base_epoch":0,"epoch":1,"ops":[` + padding + `]}}`
	hello := framed(strings.Replace(string(smallFramesHello(offerOfParts)[4:]), ":1000,", ":16777216,", 1))

	inSmallParts := slices.Clone(hello)
	for part := range slices.Chunk([]byte(write), 3000) {
		inSmallParts = append(inSmallParts, framed("\xfd"+string(part))...)
	}
	for name, script := range map[string][]byte{
		"one frame":   slices.Concat(hello, framed(write)),
		"large parts": slices.Concat(hello, framed("\xfd"+write), framed("\xfe ")),
		"small parts": slices.Concat(inSmallParts, framed("\xfe ")),
	} {
		refusals := 0
		opts := lazily.Options{
			Authorize: func(context.Context, *lazily.Peer) (lazily.Grants, error) { return lazily.Grants{}, nil },
			OnRefused: func(*lazily.Peer, lazily.Refusal) { refusals++ },
		}

		// Two collections empty the pools, in which a large buffer would not show.
		runtime.GC()
		runtime.GC()
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		require.NoError(t, serveScript(t, opts, script), name)
		runtime.ReadMemStats(&after)
		require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20), name)
		require.Equal(t, 1, refusals, name)
	}
}

// With this many peers on bare sockets, a Delta is offered to each in a direct write.
func TestEachPeerGetsPartsOfItsOwnSize(t *testing.T) {
	state := newState("a")
	dial := overSocket("unix")(t, newServer(t, state, lazily.Options{}))
	var replicas []*lazily.Replica
	for i := range 12 {
		replicas = append(replicas, connect(t, dial, lazily.Options{MaxFrameBytes: 256 << i, MaxMessageBytes: 1 << 20}))
	}

	for range 3 {
		value := noise(9000)
		require.NoError(t, state.Apply(lazily.CellSet(1, text(value))))
		for _, r := range replicas {
			awaitValues(t, r, value)
			require.EqualValues(t, 1, r.Stats().Snapshots)
		}
	}
}
