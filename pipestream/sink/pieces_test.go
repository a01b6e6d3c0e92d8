package sink_test

import (
	"context"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/pipestreamtest"
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
	"github.com/triwire/triwire/pipestream/storage"
)

var bestEffort = &pipestream.Policy{Mode: pipestream.BestEffort}

// failing passes its payload on, unless that has the word. With chunks, it makes one of each 4 characters.
func failing(word string, chunks bool) pipestream.HandlerFunc {
	return func(_ context.Context, w *pipestream.ResultWriter, e *pipestream.Entity) error {
		text := string(Must(io.ReadAll(e.Body)))
		if strings.Contains(text, word) {
			return errors.New("a bad part")
		}
		if chunks {
			return data.Write(w, Must(data.Chunk("c", text, 4)))
		}
		_, err := io.WriteString(w, text)
		return err
	}
}

func commitLines(t *testing.T, f pipestream.Handler, s stage.Reducer, text string) error {
	h := stage.Parse(stage.ByLines(1), stage.Transform(f, stage.Sink(s)), &stage.ParseOptions{Policy: bestEffort})
	e := &pipestream.Entity{Header: pipestream.Header{DocID: "doc"}, Body: strings.NewReader(text)}
	return h.ServeEntity(t.Context(), pipestream.NewResultWriter(io.Discard), e)
}

// sendByHand sends a document whose parts have no names of their own.
func sendByHand(t *testing.T, s pipestream.Sender, parts ...string) (all error) {
	tree := Must(s.Dehydrate(Context(t), pipestream.Header{DocID: "doc", Policy: bestEffort}, nil))
	for _, part := range parts {
		require.NoError(t, tree.Send(Context(t), pipestream.Header{}, strings.NewReader(part)))
	}
	tree.Seal()
	for _, err := range tree.Results(Context(t)) {
		all = errors.Join(all, err)
	}
	return all
}

func poolFor(t *testing.T, h pipestream.Handler) pipestream.Sender {
	server := pipestreamtest.NewServer(h, &pipestream.Options{MaxHandlers: 1})
	t.Cleanup(server.Close)
	pool := Must(pipestream.DialPool(Context(t), []string{server.URI}, pipestreamtest.ClientTLS(), nil))
	t.Cleanup(func() { pool.Close() })
	return pool
}

func TestStorageDoesNotTakeAPieceForItsFile(t *testing.T) {
	folder := t.TempDir()
	dir := Must(storage.OpenDir("out", folder))
	defer dir.Close()
	s := sink.Storage(dir, nil)

	require.NoError(t, commitLines(t, failing("bad", false), s, "whole\n"))
	require.Equal(t, "whole\n", string(Must(os.ReadFile(filepath.Join(folder, "doc")))))

	require.ErrorContains(t, commitLines(t, failing("bad", false), s, "good\nbad\n"), "put stage.Rehydrate in front")
	conn := Connect(t, stage.Transform(failing("bad", false), stage.Sink(s)), nil)
	require.ErrorContains(t, sendByHand(t, conn, "good", "bad"), "a bad part")
	require.Equal(t, "good", string(Must(os.ReadFile(filepath.Join(folder, "doc.partial")))))
	require.Equal(t, "whole\n", string(Must(os.ReadFile(filepath.Join(folder, "doc")))))

	require.ErrorIs(t, sendByHand(t, poolFor(t, stage.Sink(s)), "a", "b"), pipestream.ErrPermanent)
}

func TestEntryIDsDoNotShift(t *testing.T) {
	for _, byPlace := range []bool{false, true} {
		entries := func(bad string) map[string]string {
			server := &bulkServer{docs: map[string]string{}, status: func(string) int { return 201 }}
			opts := &sink.IndexOptions{HTTPOptions: served(server.serve).options(), ByPlace: byPlace}
			index := Must(sink.Index("http://search.example/base", "docs", opts))
			require.NoError(t, commitLines(t, failing(bad, byPlace), index, "x first\nsecond\nx third\nx fourth\nfifth\n"))
			return server.docs
		}
		all, some := entries("none"), entries("x")
		require.NotEmpty(t, some)
		require.Less(t, len(some), len(all))
		require.Subset(t, all, some)
	}
}

func TestEntryIDsOfVersion1(t *testing.T) {
	server, index := newIndex(0, func(string) int { return 201 })
	require.NoError(t, commitLines(t, failing("bad", false), index, "a\nb\n"))
	require.Equal(t, []string{
		`{"index":{"_index":"docs","_id":"71a33e88181fd1226493a22c6b60715c44237496"}}`,
		`{"index":{"_index":"docs","_id":"ed75fc5979d011b6503e75d1ef5df9fbfa042701"}}`,
	}, slices.Sorted(maps.Keys(server.docs)))
}

func TestEntriesOfPartsThatCameApartDoNotReplaceEachOther(t *testing.T) {
	server, index := newIndex(0, func(string) int { return 201 })
	var entries atomic.Int64
	count := func(context.Context, *pipestream.ResultWriter, *stage.Group) error {
		entries.Store(int64(len(server.docs)))
		return nil
	}
	require.NoError(t, sendByHand(t, poolFor(t, stage.Sink(index, count)), "a", "b", "c"))
	require.EqualValues(t, 3, entries.Load())
}
