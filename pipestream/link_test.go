package pipestream

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/internal/slowlink"
	pb "github.com/triwire/triwire/proto/pipestream/protocol/v1"
)

func connectOver(t *testing.T, link *slowlink.Link, s *Server, opts *Options) *Conn {
	clientSocket, serverSocket := link.PacketPipe()
	client := serveOn(t, s, serverSocket)
	conn, err := dialOn(t.Context(), clientSocket, serverSocket.LocalAddr(), "test", secure(client), opts.withDefaults())
	require.NoError(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// crawl takes five seconds for 100 kB.
func crawl() *slowlink.Link {
	return slowlink.New(slowlink.Config{Rate: 20_000, Delay: 20 * time.Millisecond, Queue: 8 << 10})
}

func sendParts(t *testing.T, tree *Tree, h Header, parts int, payload string) {
	for range parts {
		require.NoError(t, tree.Send(t.Context(), h, text(payload)))
	}
}

func requireAllComplete(t *testing.T, tree *Tree) {
	t.Helper()
	tree.Seal()
	outcome, err := tree.Wait(t.Context())
	require.Empty(t, outcome.Failures)
	require.NoError(t, err)
}

func openSink(t *testing.T, conn *Conn, h Header) *Tree {
	tree, err := conn.Dehydrate(t.Context(), h, &TreeOptions{DiscardResults: true})
	require.NoError(t, err)
	return tree
}

func TestQueuedEntitiesOutlastTheTimeout(t *testing.T) {
	large := HandlerFunc(func(_ context.Context, w *ResultWriter, _ *Entity) error {
		_, err := io.WriteString(w, noise(100_000))
		return err
	})
	for name, c := range map[string]struct {
		handler     Handler
		parts, size int
		window      int
		policy      *Policy
	}{
		"inputs":                     {handler: sink, parts: 5, size: 100_000},
		"small inputs":               {handler: sink, parts: 40, size: 10_000},
		"results":                    {handler: large, parts: 5},
		"results that wait for room": {handler: large, parts: 5, window: 2},
		"attempts that read":         {handler: sink, parts: 5, size: 100_000, policy: &Policy{Timeout: time.Second}},
		"attempts that write":        {handler: large, parts: 5, policy: &Policy{Timeout: time.Second}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				opts := &Options{Timeout: 3 * time.Second, Window: c.window}
				serverOpts := *opts
				if c.policy != nil {
					serverOpts.PartSize = 30_000
				}
				s := &Server{Handler: c.handler, Options: &serverOpts}
				conn := connectOver(t, crawl(), s, opts)
				tree := openSink(t, conn, Header{Policy: c.policy})
				sendParts(t, tree, Header{}, c.parts, noise(c.size))

				// These are behind all of that, and so is what the checkpoint covers.
				nested, err := tree.Dehydrate(t.Context(), Header{})
				require.NoError(t, err)
				sendParts(t, nested, Header{}, 1, "x")
				nested.Seal()
				require.NoError(t, tree.Checkpoint(t.Context()))
				requireAllComplete(t, tree)
				requireIdle(t, s, conn)
			})
		})
	}
}

// An older peer waits for a header only so long after its PENDING, whatever the link carries.
func TestAHeaderOvertakesTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var mu sync.Mutex
		var order []string
		note := func(what string, e *Entity) {
			mu.Lock()
			defer mu.Unlock()
			order = append(order, fmt.Sprint(what, e.ID.Entity))
		}
		conn := connectOver(t, crawl(), &Server{Handler: HandlerFunc(func(_ context.Context, _ *ResultWriter, e *Entity) error {
			note("header ", e)
			_, err := io.Copy(io.Discard, e.Body)
			note("payload ", e)
			return err
		})}, nil)
		tree := openSink(t, conn, Header{})
		sendParts(t, tree, Header{}, 4, noise(100_000))
		requireAllComplete(t, tree)
		require.Equal(t, []string{"payload 1", "payload 2", "payload 3", "payload 4"}, order[4:], "after every header")
	})
}

func TestALongHeaderOutlastsTheTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conn := connectOver(t, crawl(), &Server{Handler: sink, Options: &Options{Timeout: 2 * time.Second}}, nil)
		tree := openSink(t, conn, Header{})
		sendParts(t, tree, Header{Metadata: map[string]string{"k": strings.Repeat("v", 300_000)}}, 1, "x")
		sendParts(t, tree, Header{}, 3, "x")
		requireAllComplete(t, tree)
	})
}

// extendedCapabilities makes a plain peer pass for one with the extension.
func extendedCapabilities() string {
	opts := new(Options).withDefaults()
	return fmt.Sprintf("%x", opts.offer().Capabilities("s").Append(nil))
}

// awaitFailures waits on the simulated clock, and calls step ten times a second meanwhile.
func awaitFailures(t *testing.T, s *Server, want int64, step func(i int)) {
	for i := range 300 {
		if s.Stats().Received.Failed == want {
			return
		}
		step(i)
		time.Sleep(100 * time.Millisecond)
	}
	require.Equal(t, want, s.Stats().Received.Failed)
}

func TestOtherTrafficDoesNotExcuseAStallForEver(t *testing.T) {
	stalls := map[string]func(p plain){
		"no stream": func(p plain) { p.say("50100000 00000002 00000000") },
		"half a header": func(p plain) {
			p.stream(entity(2, "payload")[:20])
		},
		"half a payload": func(p plain) {
			whole := entity(2, "payload", func(h *pb.EntityHeader) { h.CompletionPolicy = (&Policy{Timeout: time.Second}).encode() })
			p.stream(whole[:len(whole)-2])
		},
	}
	for name, stall := range stalls {
		for _, beside := range []string{"a trickle", "later entities"} {
			t.Run(name+" beside "+beside, func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					s := &Server{Handler: sink, Options: &Options{Timeout: time.Second}}
					l := newLink()
					p := dialPlainOn(t, s, l.node(1), l.node(2)).handshake(extendedCapabilities())
					go io.Copy(io.Discard, p.control) //nolint:errcheck // it ends with the connection
					first := entity(1, noise(1000))
					trickle := p.stream(first[:100])
					stall(p)

					awaitFailures(t, s, 1, func(i int) {
						if beside == "a trickle" {
							_, _ = trickle.Write(first[100+i:][:1])
							return
						}
						p.say(fmt.Sprintf("50100000 %08x 00000000", 3+i))
						p.stream(entity(uint32(3+i), noise(2000))).Close()
					})
				})
			})
		}
	}
}

func TestChunksOutlastTheTimeoutBehindOtherPayloads(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clientSocket, serverSocket := crawl().PacketPipe()
		p := dialPlainOn(t, &Server{Handler: sink, Options: &Options{Timeout: time.Second}}, serverSocket, clientSocket).handshake(layer0Only)
		chunk := func(i uint32) []byte {
			whole := entity(1, "ab", func(h *pb.EntityHeader) {
				h.ChunkInfo = &pb.ChunkInfo{TotalChunks: new(uint32(2)), ChunkIndex: &i, ChunkOffset: new(uint64(i))}
			})
			return append(whole[:len(whole)-2], "ab"[i])
		}
		p.stream(chunk(0)).Close()
		p.stream(entity(2, noise(100_000))).Close()
		p.stream(chunk(1)).Close()
		require.ElementsMatch(t, []string{"1:3", "2:3"}, []string{p.final(), p.final()})
	})
}

func TestACheckpointFailsOnlyWithoutProgress(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDesk()
		handler := HandlerFunc(func(ctx context.Context, w *ResultWriter, e *Entity) error {
			select {
			case <-time.After(time.Second):
			case <-ctx.Done():
			}
			return d.ServeEntity(ctx, w, e)
		})
		conn, _ := connectSimulated(t, &Server{Handler: handler, Options: &Options{MaxHandlers: 2}}, &Options{Timeout: 3 * time.Second})
		tree := openSink(t, conn, Header{})
		sendParts(t, tree, Header{}, 20, "x")
		require.NoError(t, tree.Checkpoint(t.Context()), "though the queue takes ten seconds")

		sendParts(t, tree, do("wait"), 1, "x")
		others, stop := context.WithCancel(t.Context())
		var busy sync.WaitGroup
		busy.Go(func() {
			for others.Err() == nil {
				_, _ = conn.Process(others, nil, Header{}, text(noise(5000)))
			}
		})
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		require.ErrorIs(t, tree.Checkpoint(ctx), CodeTimedOut, "though other documents go on")
		stop()
		busy.Wait()
	})
}

func TestQueriesOutlastTheTimeoutInTheirQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		link := slowlink.New(slowlink.Config{Delay: 200 * time.Millisecond})
		conn := connectOver(t, link, &Server{Handler: sink}, &Options{Timeout: time.Second})
		var queries sync.WaitGroup
		for range 10 * maxRequests {
			queries.Go(func() {
				_, err := conn.Query(t.Context(), 1)
				assert.ErrorIs(t, err, CodeClaimNotFound)
			})
		}
		queries.Wait()
	})
}

func TestAnAttemptThatTimesOutSeesItsDeadlineExceeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		seen := make(chan []error, 1)
		conn, _ := connectSimulated(t, &Server{Handler: HandlerFunc(func(ctx context.Context, _ *ResultWriter, _ *Entity) error {
			_, hasDeadline := ctx.Deadline()
			assert.True(t, hasDeadline)
			derived, cancel := context.WithCancel(ctx)
			defer cancel()
			<-derived.Done()
			seen <- []error{ctx.Err(), derived.Err(), context.Cause(ctx), context.Cause(derived)}
			return ctx.Err()
		})}, nil)
		_, err := process(t, conn, Header{Policy: &Policy{Timeout: time.Second}}, nil)
		require.ErrorIs(t, err, CodeTimedOut)
		require.Equal(t, []error{context.DeadlineExceeded, context.DeadlineExceeded, errAttemptTimedOut, errAttemptTimedOut}, <-seen)
	})
}
