package pipestream

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/internal/vectors"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

// A plain peer knows only the draft. It uses none of this package's codecs:
// its control frames are spelled out in hex.
type plain struct {
	*testing.T
	conn    *quic.Conn
	control *quic.Stream
}

const (
	layer0Only = "80 00000002 0801"
	layer1     = "80 00000004 0801 1001"
)

func dialPlain(t *testing.T, s *Server) plain { return dialPlainOn(t, s, loopback(t), loopback(t)) }

func dialPlainOn(t *testing.T, s *Server, serverSocket, socket net.PacketConn) plain {
	client := serveOn(t, s, serverSocket)
	client.NextProtos = []string{"pipestream/1"}
	transport := &quic.Transport{Conn: socket}
	t.Cleanup(func() { transport.Close(); socket.Close() })
	conn, err := transport.Dial(bounded(t), serverSocket.LocalAddr(), client, nil)
	require.NoError(t, err)
	control, err := conn.OpenStream()
	require.NoError(t, err)
	require.NoError(t, control.SetDeadline(time.Now().Add(time.Minute)))
	return plain{t, conn, control}
}

func (p plain) handshake(capabilities string) plain {
	p.say(capabilities)
	require.Equal(p, []byte{0x80}, p.read(1))
	p.read(int(binary.BigEndian.Uint32(p.read(4))))
	return p
}

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func (p plain) say(frames string) {
	_, err := p.control.Write(unhex(frames))
	require.NoError(p, err)
}

func (p plain) read(n int) []byte {
	b := make([]byte, n)
	_, err := io.ReadFull(p.control, b)
	require.NoError(p, err)
	return b
}

func (p plain) expect(frames string) {
	p.Helper()
	want := unhex(frames)
	require.Equal(p, hex.EncodeToString(want), hex.EncodeToString(p.read(len(want))))
}

// final returns the next COMPLETE or FAILED, as "id:status".
func (p plain) final() string {
	for {
		b := p.read(12)
		require.EqualValues(p, 0x50, b[0])
		if b[1]&0x04 != 0 {
			p.read(4)
		}
		if stat := b[1] >> 4; stat == 3 || stat == 4 {
			return fmt.Sprintf("%d:%d", binary.BigEndian.Uint32(b[4:]), stat)
		}
	}
}

func (p plain) stream(bytes []byte) *quic.SendStream {
	s, err := p.conn.OpenUniStreamSync(bounded(p.T))
	require.NoError(p, err)
	_, _ = s.Write(bytes) // it may be stopped
	return s
}

func entity(id uint32, payload string, edits ...func(*pb.EntityHeader)) []byte {
	sum := sha256.Sum256([]byte(payload))
	h := &pb.EntityHeader{EntityId: &id, PayloadLength: new(uint64(len(payload))), Checksum: sum[:]}
	for _, edit := range edits {
		edit(h)
	}
	b, _ := proto.Marshal(h)
	return slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(len(b))), b, []byte(payload))
}

func (p plain) accept() (*pb.EntityHeader, string) {
	s, err := p.conn.AcceptUniStream(bounded(p.T))
	require.NoError(p, err)
	b, err := io.ReadAll(s)
	require.NoError(p, err)
	h, n := new(pb.EntityHeader), 4+binary.BigEndian.Uint32(b)
	require.NoError(p, proto.Unmarshal(b[4:n], h))
	sum := sha256.Sum256(b[n:])
	require.Equal(p, sum[:], h.Checksum)
	return h, string(b[n:])
}

func (p plain) expectClose(code Code) {
	p.Helper()
	_, err := p.conn.AcceptStream(bounded(p.T))
	var closed *quic.ApplicationError
	require.ErrorAs(p, err, &closed)
	require.Equal(p, code, Code(closed.ErrorCode), closed.ErrorMessage)
}

func (p plain) expectStop(s *quic.SendStream, code Code) {
	p.Helper()
	eventually(p.T, func() bool { return s.Context().Err() != nil })
	require.ErrorIs(p, context.Cause(s.Context()), &quic.StreamError{StreamID: s.StreamID(), ErrorCode: quic.StreamErrorCode(code), Remote: true})
}

var sink = HandlerFunc(func(context.Context, *ResultWriter, *Entity) error { return nil })

func TestPlainClientGetsItsResult(t *testing.T) {
	p := dialPlain(t, &Server{Handler: echo, Options: &Options{PartSize: 2}}).handshake(layer0Only)
	p.say("50100000 00000001 00000000")
	p.stream(entity(1, "hello")).Close()
	p.expect("50200000 00000001 00000000  50100000 80000000 00000000  50300000 00000001 00000000")
	h, payload := p.accept()
	require.Equal(t, "hello", payload, "in one piece, whatever the part size")
	require.Equal(t, map[string]string{"ps-reply-to": "0/1"}, h.Metadata)

	// Heartbeats and unknown frames get no answer. A checkpoint is echoed.
	p.say("50300000 80000000 00000000  50040000 ffffffff 00000000 00000002  c0 00000002 ffff  81 00000004 1007 1801")
	p.expect("81 00000006 1007 1801 2801")
	p.control.Close()
	p.expectClose(CodeNoError)
}

func TestPlainClientTree(t *testing.T) {
	p := dialPlain(t, &Server{Handler: sink}).handshake(layer0Only)
	p.say("50100000 00000001 00000000  50600000 00000001 00000000  81 00000006 18fcffffff0f")
	p.expect("81 00000008 18fcffffff0f 2801") // so DEHYDRATING has been read
	p.stream(entity(1, "")).Close()
	p.say("50100000 00000002 00000000  50700000 00000001 00000000")
	p.stream(entity(2, "part", func(h *pb.EntityHeader) { h.ParentId = new(uint32(1)) })).Close()
	p.expect("50200000 00000002 00000000  50300000 00000002 00000000  50700000 00000001 00000000  50300000 00000001 00000000")
}

func TestPlainClientBadEntitiesFailAlone(t *testing.T) {
	p := dialPlain(t, &Server{Handler: sink, Options: &Options{MaxInFlight: 1}}).handshake(layer0Only)
	p.expectStop(p.stream(entity(1, "x", func(h *pb.EntityHeader) { h.Checksum = nil })), CodeEntityInvalid)
	require.Equal(t, "1:4", p.final())
	p.expectStop(p.stream(entity(2, "x", func(h *pb.EntityHeader) { h.ScopeId = new(uint32(1 << 16)) })), CodeScopeInvalid)
	p.expectStop(p.stream(unhex("ffffffff")), CodeEntityTooLarge)
	p.expectStop(p.stream(append(entity(3, "x"), "and more"...)), CodeEntityInvalid)
	require.Equal(t, "3:4", p.final())
	p.expectStop(p.stream(entity(3, "again")), CodeCanceled)

	cut := p.stream(entity(4, "hello")[:45])
	p.expect("50200000 00000004 00000000")
	cut.CancelWrite(0)
	require.Equal(t, "4:4", p.final())

	p.expectStop(p.stream(entity(6, "x", func(h *pb.EntityHeader) { h.Checksum[0]++ })), CodeIntegrity)
	require.Equal(t, "6:4", p.final())

	p.stream(entity(5, "fine", func(h *pb.EntityHeader) { h.PayloadLength = nil })).Close()
	require.Equal(t, "5:3", p.final())
}

func TestPlainClientThatStalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, opts := newLink(), &Options{Timeout: time.Second}
		dialPlainOn(t, &Server{Options: opts}, l.node(1), l.node(2)).expectClose(CodeTimedOut) // it sends no capabilities

		p := dialPlainOn(t, &Server{Handler: echo, Options: opts}, l.node(3), l.node(4)).handshake("80 00000004 0801 3001")
		p.expectStop(p.stream([]byte{0}), CodeTimedOut)

		p.stream(entity(1, "", func(h *pb.EntityHeader) { h.ChunkInfo = &pb.ChunkInfo{TotalChunks: new(uint32(2))} })).Close()
		require.Equal(t, "1:4", p.final(), "its second chunk never comes")

		p.stream(entity(2, "a")).Close()
		require.Equal(t, "2:3", p.final())
		p.stream(entity(3, "b")).Close()
		require.Equal(t, "3:4", p.final(), "the window of 1 is full of the result that it did not confirm")
	})
}

func TestPlainClientControlFaults(t *testing.T) {
	for frames, want := range map[string]Code{
		"50100000 00000001 00000000":          CodeEntityInvalid,
		"55000001 00000001":                   CodeEntityInvalid,
		"80 00000002 0800":                    CodeLayerUnsupported,
		layer0Only + layer0Only:               CodeEntityInvalid,
		layer0Only + "51":                     CodeEntityInvalid,
		layer0Only + "81 01000000":            CodeEntityTooLarge,
		layer0Only + "55000001 00000001":      CodeLayerUnsupported,
		layer1 + "50800000 00000001 00000000": CodeLayerUnsupported,
		layer0Only + "50100000 00000001 00000000  50100000 00010000 00000000": CodeWindowExceeded,
	} {
		p := dialPlain(t, &Server{Handler: sink})
		p.say(frames)
		p.expectClose(want)
	}

	for want, breakIt := range map[Code]func(plain){
		CodeControlReset:  func(p plain) { p.control.CancelWrite(0) },
		CodeEntityInvalid: func(p plain) { s, _ := p.conn.OpenStream(); _, _ = s.Write([]byte{0}) },
	} {
		p := dialPlain(t, &Server{Handler: sink}).handshake(layer0Only)
		breakIt(p)
		p.expectClose(want)
	}
}

func TestPlainClientThatNeverReadsIsDropped(t *testing.T) {
	p := dialPlain(t, &Server{Options: &Options{MaxControlBytes: 1 << 20}}).handshake(layer0Only)
	checkpoint := append(unhex("81 00010006 0a808004"), append(make([]byte, 1<<16), 0x18, 1)...)
	for range 200 {
		_, _ = p.control.Write(checkpoint) // until it is closed on
	}
	p.expectClose(CodeControlReset)
}

func TestPlainClientDuringShutdown(t *testing.T) {
	d := newDesk()
	s := &Server{Handler: d}
	p := dialPlain(t, s).handshake(layer0Only)
	p.stream(entity(1, "x", func(h *pb.EntityHeader) { h.Metadata = do("wait").Metadata })).Close()
	<-d.arrived
	done := make(chan error)
	go func() { done <- s.Shutdown(bounded(t)) }()
	for id := uint32(2); ; id++ { // until the shutdown has begun
		if p.stream(entity(id, "")).Close(); p.final() == fmt.Sprint(id, ":4") {
			break
		}
	}
	close(d.release)
	require.Equal(t, "1:3", p.final())
	_, err := p.control.Read(make([]byte, 1))
	require.Equal(t, io.EOF, err)
	require.NoError(t, p.conn.CloseWithError(0, ""))
	require.NoError(t, <-done)
}

func TestPlainServer(t *testing.T) {
	server, client := tlsPair(t)
	server.NextProtos = []string{"pipestream/1"}
	listener, err := quic.ListenAddr("127.0.0.1:0", server, nil)
	require.NoError(t, err)
	defer listener.Close()

	outcome := make(chan Outcome)
	go func() {
		defer close(outcome)
		conn, err := Dial(bounded(t), "pipestream://"+listener.Addr().String()+"/s", client, nil)
		if !assert.NoError(t, err) {
			return
		}
		defer conn.Close()
		tree := dehydrate(t, conn, nil)
		send(t, tree, Header{}, "a")
		send(t, tree, Header{}, "b")
		tree.Seal()
		got, err := tree.Wait(bounded(t))
		assert.ErrorIs(t, err, CodePolicyNotMet)
		outcome <- got
	}()

	conn, err := listener.Accept(bounded(t))
	require.NoError(t, err)
	control, err := conn.AcceptStream(bounded(t))
	require.NoError(t, err)
	p := plain{t, conn, control}.handshake(layer0Only)
	p.expect("50100000 00000001 00000000  50600000 00000001 00000000  50100000 00000002 00000000  50100000 00000003 00000000  50500000 00000001 00000000")
	for _, want := range []string{"", "a", "b"} {
		_, payload := p.accept()
		require.Equal(t, want, payload)
	}
	p.say("50300000 00000001 00000000  50300000 00000002 00000000  50400000 00000003 00000000")
	got := <-outcome
	require.EqualValues(t, 1, got.Complete)
	require.ErrorIs(t, got.Failures[0].Err, CodeUnknown)
}

// The entity vectors, chunked ones included, as streams to a real server.
func TestConformanceEntitiesOverQUIC(t *testing.T) {
	vectors.Run(t, "pipestream/entity.jsonl", func(t *testing.T, v struct {
		Streams []vectors.Hex
		Layers  int
		Headers []struct{ Metadata map[string]string }
		Payload vectors.Hex
		Error   *Code
	}) {
		if v.Error != nil && len(v.Streams) == 1 || v.Error == nil && v.Headers[0].Metadata["ps-scope"]+v.Headers[0].Metadata["ps-parent-scope"]+v.Headers[0].Metadata["ps-reply-to"] != "" {
			t.Skip("it never reaches a handler")
		}
		got := make(chan string, 1)
		s := &Server{Options: &Options{VerifyFirst: true, BufferBytes: 1, SpoolDir: t.TempDir()}}
		s.Handler = HandlerFunc(func(_ context.Context, _ *ResultWriter, e *Entity) error {
			b, err := io.ReadAll(e.Body)
			got <- string(b)
			return err
		})
		p := dialPlain(t, s).handshake([]string{layer0Only, layer1, layer1}[v.Layers])
		var streams []*quic.SendStream
		for _, bytes := range v.Streams {
			streams = append(streams, p.stream(bytes))
		}
		// Without the last stream's end nothing completes, so a surplus chunk is seen in time.
		if v.Error == nil || !awaitAllHeaders(t, s, len(streams)) {
			for _, stream := range streams {
				stream.Close()
			}
		}
		if v.Error != nil {
			require.True(t, strings.HasSuffix(p.final(), ":4"))
			require.Empty(t, got)
			return
		}
		require.True(t, strings.HasSuffix(p.final(), ":3"))
		require.Equal(t, string(v.Payload), <-got)
	})
}

// awaitAllHeaders waits until the server has n chunks, or reports that it has failed their entity.
func awaitAllHeaders(t *testing.T, s *Server, n int) (failed bool) {
	eventually(t, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		chunks := 0
		for c := range s.conns {
			c.engine.update(func() { chunks, failed = c.receiver.chunks, c.engine.ledger.Received.Failed > 0 })
		}
		return chunks == n || failed
	})
	return failed
}

func TestLargeChunksInReverse(t *testing.T) {
	const chunk, total = 100_000, 10
	s := &Server{Handler: echo, Options: &Options{MaxInFlight: 1, BufferBytes: chunk, SpoolDir: t.TempDir()}}
	p, payload := dialPlain(t, s).handshake(layer0Only), noise(chunk*total)
	for i := total - 1; i >= 0; i-- {
		whole := entity(1, payload, func(h *pb.EntityHeader) {
			h.ChunkInfo = &pb.ChunkInfo{TotalChunks: new(uint32(total)), ChunkIndex: new(uint32(i)), ChunkOffset: new(uint64(i * chunk))}
		})
		p.stream(append(whole[:len(whole)-len(payload)], payload[i*chunk:][:chunk]...)).Close()
	}
	_, got := p.accept()
	require.True(t, got == payload)
	require.Equal(t, "1:3", p.final())
}
