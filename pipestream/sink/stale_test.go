package sink_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
)

// A searchEngine keeps entries by ID. Its search matches them all, which leaves it to the sink to tell whose they are.
type searchEngine struct {
	mu       sync.Mutex
	entries  map[string]string
	requests []string

	maxBytes           int
	noRead, noDeleting bool
}

func newSearchEngine() *searchEngine {
	return &searchEngine{entries: map[string]string{}, maxBytes: 1 << 20}
}

func (s *searchEngine) sink(opts sink.IndexOptions) stage.Reducer {
	opts.HTTPOptions = served(s.serve).options()
	return Must(sink.Index("http://search.example/?pipeline=p&key=%2f#top", "docs", &opts))
}

func (s *searchEngine) serve(w http.ResponseWriter, r *http.Request, body []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.requests = append(s.requests, r.URL.RequestURI())
	switch {
	case len(body) > s.maxBytes:
		w.WriteHeader(http.StatusRequestEntityTooLarge)
	case path.Base(r.URL.Path) == "_bulk":
		fmt.Fprintf(w, `{"items":[%s]}`, strings.Join(s.bulkLocked(body), ","))
	case s.noRead:
		w.WriteHeader(http.StatusForbidden)
	default:
		var hits []string
		for id, text := range s.entries {
			var source map[string]any
			Must(0, json.Unmarshal([]byte(text), &source))
			delete(source, "text")
			hits = append(hits, fmt.Sprintf(`{"_id":%q,"_source":%s}`, id, Must(json.Marshal(source))))
		}
		fmt.Fprintf(w, `{"hits":{"hits":[%s]}}`, strings.Join(hits, ","))
	}
}

func (s *searchEngine) bulkLocked(body []byte) (items []string) {
	lines := json.NewDecoder(bytes.NewReader(body))
	for lines.More() {
		var action map[string]map[string]string
		Must(0, lines.Decode(&action))
		id := action["index"]["_id"] + action["delete"]["_id"]
		_, exists := s.entries[id]

		item := `{"delete":{"status":404,"result":"not_found"}}`
		switch {
		case action["index"] != nil:
			var source json.RawMessage
			Must(0, lines.Decode(&source))
			s.entries[id] = string(source)
			item = `{"index":{"status":201,"result":"created"}}`
			if exists {
				item = `{"index":{"status":200,"result":"updated"}}`
			}
		case s.noDeleting:
			item = `{"delete":{"status":403,"error":{"type":"security_exception"}}}`
		case exists:
			delete(s.entries, id)
			item = `{"delete":{"status":200,"result":"deleted"}}`
		}
		items = append(items, item)
	}
	return items
}

func (s *searchEngine) texts() (texts []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for source := range maps.Values(s.entries) {
		var entry struct{ Text string }
		Must(0, json.Unmarshal([]byte(source), &entry))
		texts = append(texts, strings.TrimSpace(entry.Text))
	}
	slices.Sort(texts)
	return texts
}

func withBothKindsOfID(t *testing.T, test func(t *testing.T, server *searchEngine, index stage.Reducer)) {
	for _, byPlace := range []bool{false, true} {
		t.Run(fmt.Sprint("ByPlace=", byPlace), func(t *testing.T) {
			server := newSearchEngine()
			test(t, server, server.sink(sink.IndexOptions{ByPlace: byPlace}))
		})
	}
}

func TestEntriesPastTheEndAreFoundWithoutASearch(t *testing.T) {
	withBothKindsOfID(t, func(t *testing.T, server *searchEngine, index stage.Reducer) {
		server.noRead = true
		require.NoError(t, commitLines(t, failing("bad", true), index, "a\nb\nbad\n"+strings.Repeat("one two six\n", 100)))
		require.NoError(t, commitLines(t, failing("bad", true), index, "one two\nb\n"))
		require.Equal(t, []string{"b", "one", "two"}, server.texts())
		require.NoError(t, commitLines(t, failing("bad", true), index, "c\n"))
		require.Equal(t, []string{"c"}, server.texts())
	})
}

func TestEntriesOfAFileThatIsGoneAreDeletedAndNoOthers(t *testing.T) {
	withBothKindsOfID(t, func(t *testing.T, server *searchEngine, index stage.Reducer) {
		owned := file("b", "of ann")
		owned.Owner = &pipestream.Ownership{OwnerID: "ann"}
		row := file("row", `{"doc_id":"doc","path":"b","stars":5,"text":"a review"}`)
		row.ContentType = "application/json"
		Must(commit(t, index, "doc", owned))
		Must(commit(t, index, "doc 2", file("b", "of doc 2"), row))
		server.entries["foreign"] = `{"doc_id":"doc","text":"by another program"}`
		others := server.texts()

		Must(commit(t, index, "doc", file("a", "1"), file("b", "2"), file("c", "3")))
		Must(commit(t, index, "doc", file("a", "4"), file("c", "5")))
		require.Equal(t, append([]string{"4", "5"}, others...), server.texts())
		Must(commit(t, index, "doc", file("d", "6")))
		require.Equal(t, append([]string{"6"}, others...), server.texts())
		Must(commit(t, index, "doc", message("d", &data.Semantic{})))
		require.Equal(t, others, server.texts())
	})
}

func TestEntriesWithFurtherFieldsAreDeletedToo(t *testing.T) {
	for _, byPlace := range []bool{false, true} {
		server := newSearchEngine()
		index := server.sink(sink.IndexOptions{ByPlace: byPlace, Sources: func(part *pipestream.Entity) ([]json.RawMessage, error) {
			sources, err := sink.Sources(part)
			return []json.RawMessage{append([]byte(`{"embedding":[1],`), sources[0][1:]...)}, err
		}})
		Must(commit(t, index, "doc", file("a", "1"), file("b", "2"), file("c", "3")))
		Must(commit(t, index, "doc", file("c", "4")))
		require.Equal(t, []string{"4"}, server.texts())
	}
}

func TestEntriesOfPartsThatFailedAreKept(t *testing.T) {
	withBothKindsOfID(t, func(t *testing.T, server *searchEngine, index stage.Reducer) {
		require.NoError(t, commitLines(t, failing("bad", false), index, "1\n2\n3\n4\n"))
		require.NoError(t, commitLines(t, failing("bad", false), index, "5\nbad\n7\nbad\n"))
		require.Equal(t, []string{"2", "4", "5", "7"}, server.texts())
	})
}

func TestAFileIsShortenedThoughAnotherHasFailed(t *testing.T) {
	withBothKindsOfID(t, func(t *testing.T, server *searchEngine, index stage.Reducer) {
		conn := Connect(t, stage.Transform(failing("bad", true), stage.Sink(index)), nil)
		for _, texts := range [][]string{{"one two", "b", "six ten"}, {"a", "b", "bad"}} {
			tree := Must(conn.Dehydrate(Context(t), pipestream.Header{DocID: "doc", Policy: bestEffort}, nil))
			for i, text := range texts {
				require.NoError(t, tree.Send(Context(t), file(fmt.Sprint(i), "").Header, strings.NewReader(text)))
			}
			tree.Seal()
			for _, err := range tree.Results(Context(t)) {
				if err != nil {
					require.ErrorContains(t, err, "a bad part")
				}
			}
		}
		require.Equal(t, []string{"a", "b", "six", "ten"}, server.texts())
	})
}

func TestPartsThatCameApartDoNotDeleteEachOther(t *testing.T) {
	withBothKindsOfID(t, func(t *testing.T, server *searchEngine, index stage.Reducer) {
		pool := poolFor(t, stage.Sink(index))
		require.NoError(t, sendByHand(t, pool, "1", "2", "3"))
		require.NoError(t, sendByHand(t, pool, "4", "5", "6"))
		require.Equal(t, []string{"4", "5", "6"}, server.texts())

		Must(commit(t, index, "doc", part{content: "7"}, part{content: "8"}))
		require.NoError(t, sendByHand(t, pool, "9"))
		require.Subset(t, server.texts(), []string{"8", "9"}, "a part cannot know that it has no fellows")
	})
}

func TestCredentialsThatMayNotDelete(t *testing.T) {
	var warnings strings.Builder
	server := newSearchEngine()
	server.noRead = true
	server.noDeleting = true
	index := server.sink(sink.IndexOptions{Logger: slog.New(slog.NewTextHandler(&warnings, nil))})
	for range 2 {
		Must(commit(t, index, "doc", file("a", "1"), file("b", "2")))
	}
	require.Contains(t, warnings.String(), "may be left")

	server.noRead = false
	Must(commit(t, index, "doc", file("a", "1"), file("b", "2")))
	_, err := commit(t, index, "doc", file("a", "3"))
	require.ErrorContains(t, err, "IndexOptions.KeepStale")
	require.ErrorContains(t, err, "403 security_exception")

	server.requests = nil
	Must(commit(t, server.sink(sink.IndexOptions{KeepStale: true}), "doc", file("a", "4")))
	require.Len(t, server.requests, 1)
	require.Equal(t, []string{"2", "4"}, server.texts())
}

func TestEachRequestHasTheQueryThatItsAPITakes(t *testing.T) {
	server := newSearchEngine()
	Must(commit(t, server.sink(sink.IndexOptions{Refresh: true}), "doc", file("a", "1")))
	require.Equal(t, []string{"/_bulk?pipeline=p&key=%2f&refresh=wait_for", "/docs/_search?key=%2f"}, server.requests)
}

func TestABatchThatIsTooLargeIsSplit(t *testing.T) {
	server := newSearchEngine()
	server.maxBytes = 1000
	parts := []part{file("huge", strings.Repeat("x", 1000))}
	for i := range 20 {
		parts = append(parts, file(fmt.Sprint(i), strings.Repeat("<&>", 200)))
	}
	_, err := commit(t, server.sink(sink.IndexOptions{}), "doc", parts...)
	require.ErrorContains(t, err, `refuses 1 of 21 entries, such as one of "doc/huge", with 413`)
	require.Len(t, server.entries, 20)
}
