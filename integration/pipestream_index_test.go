package integration

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
)

func startOpenSearch(t *testing.T) string {
	jars := filepath.Join(os.Getenv("TOOLS"), "opensearch")
	require.DirExists(t, jars, "make integration installs it")
	addr, _ := server(t, exec.Command(tool(t, "java"), "-Xmx512m", "-cp", filepath.Join(jars, "*"), "opensearch/LocalNode.java", t.TempDir()))
	return "http://" + addr
}

func count(t *testing.T, url, query string) int {
	response := must(http.Post(url+"/_count", "application/json", strings.NewReader(`{"query":`+query+`}`)))
	defer response.Body.Close()
	require.Equal(t, http.StatusOK, response.StatusCode)
	var reply struct{ Count int }
	require.NoError(t, json.NewDecoder(response.Body).Decode(&reply))
	return reply.Count
}

func callEngine(t *testing.T, method, url, body string) {
	request := must(http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body)))
	request.Header.Set("Content-Type", "application/json")
	response := must(http.DefaultClient.Do(request))
	defer response.Body.Close()
	require.Equal(t, http.StatusOK, response.StatusCode, string(must(io.ReadAll(response.Body))))
}

func TestOpenSearch(t *testing.T) {
	url := startOpenSearch(t)
	send := func(t *testing.T, index string, split stage.Splitter, doc string, body io.Reader) error {
		to := must(sink.Index(url, index, &sink.IndexOptions{Refresh: true, BatchBytes: 4 << 10}))
		conn := newSite(t).dial(&pipestream.Server{Handler: stage.Parse(split, stage.Sink(to), nil)})
		_, err := conn.Process(within(t, 2*time.Minute), io.Discard, pipestream.Header{DocID: doc}, body)
		return err
	}

	t.Run("a document sent again replaces its entries", func(t *testing.T) {
		for _, word := range []string{"apple", "pear"} {
			files := map[string]string{"odd \"name\"\n.txt": "a line\n{\"delete\":{}}\n" + word}
			for i := range 199 {
				files[fmt.Sprint(i, ".txt")] = fmt.Sprint(word, " number ", i)
			}
			require.NoError(t, send(t, "files", stage.Archive(nil), "book", tarOf(files)))
			require.Equal(t, 200, count(t, url+"/files", `{"match_all":{}}`))
			require.Equal(t, 200, count(t, url+"/files", `{"match":{"text":"`+word+`"}}`))
		}
	})

	t.Run("an item that fails in a reply of 200 fails the document", func(t *testing.T) {
		err := send(t, "rows", stage.Archive(nil), "table", tarOf(map[string]string{"1.json": `{"n":1}`, "2.json": `{"n":"two"}`, "3.json": `{"n":3}`}))
		require.ErrorContains(t, err, "mapper_parsing_exception")
		require.ErrorContains(t, err, "2.json")
		require.Equal(t, 2, count(t, url+"/rows", `{"match_all":{}}`))
	})

	// These send without waiting for a refresh, so that the old entries are not yet to be found.
	sendAs := func(t *testing.T, index string, byPlace bool, h pipestream.Header, split stage.Splitter, body io.Reader) {
		var warnings strings.Builder
		opts := &sink.IndexOptions{ByPlace: byPlace, Logger: slog.New(slog.NewTextHandler(&warnings, nil))}
		to := must(sink.Index(url+"?timeout=1m&error_trace=false", index, opts))
		e := &pipestream.Entity{Header: h, Body: body}
		require.NoError(t, stage.Parse(split, stage.Sink(to), nil).ServeEntity(t.Context(), pipestream.NewResultWriter(io.Discard), e))
		require.Empty(t, warnings.String())
	}
	total := func(t *testing.T, index string) int {
		callEngine(t, http.MethodPost, url+"/"+index+"/_refresh", "")
		return count(t, url+"/"+index, `{"match_all":{}}`)
	}
	callEngine(t, http.MethodPut, url+"/keywords", `{"mappings":{"dynamic":"strict","properties":{"text":{"type":"text"},
		"doc_id":{"type":"keyword"},"path":{"type":"keyword"},"owner_id":{"type":"keyword"}}}}`)

	for index, byPlace := range map[string]bool{"counted": false, "placed": true, "keywords": true} {
		t.Run("a document that became shorter, in the index "+index, func(t *testing.T) {
			header := func(owner, doc, path string) pipestream.Header {
				return pipestream.Header{DocID: doc, Owner: &pipestream.Ownership{OwnerID: owner}, Metadata: map[string]string{stage.KeyPath: path}}
			}
			lines := func(n int) io.Reader { return strings.NewReader(strings.Repeat("line\n", n)) }
			book := header("ann", "a book", "Book.tar")
			others := []pipestream.Header{header("ann b", "a book", "Book.tar"), header("ann", "a book 2", "Book.tar"), header("ann", "a book", "Book.tar.old")}
			for _, h := range others {
				sendAs(t, index, byPlace, h, stage.ByLines(1), lines(2))
			}

			files := map[string]string{}
			for i := range 1100 {
				files[fmt.Sprint(i, ".txt")] = "text"
			}
			sendAs(t, index, byPlace, book, stage.Archive(nil), tarOf(files))
			sendAs(t, index, byPlace, book, stage.Archive(nil), tarOf(map[string]string{"0.txt": "kept", "7.txt": "moved"}))
			require.Equal(t, 6+2, total(t, index))
			sendAs(t, index, byPlace, book, stage.Archive(nil), tarOf(map[string]string{"renamed.txt": "new"}))
			require.Equal(t, 6+1, total(t, index))

			for _, n := range []int{100, 3, 1} {
				sendAs(t, index, byPlace, header("ann", "log", "log.txt"), stage.ByLines(1), lines(n))
				require.Equal(t, 7+n, total(t, index))
			}
		})
	}

	t.Run("the pipeline in the URL runs", func(t *testing.T) {
		to := must(sink.Index(url+"?pipeline=absent", "piped", &sink.IndexOptions{Refresh: true}))
		conn := newSite(t).dial(&pipestream.Server{Handler: stage.Sink(to)})
		_, err := conn.Process(within(t, time.Minute), io.Discard, pipestream.Header{DocID: "doc"}, strings.NewReader("text"))
		require.ErrorContains(t, err, "[absent] does not exist")
	})

	t.Run("a name that the server refuses", func(t *testing.T) {
		require.ErrorContains(t, send(t, "UPPER", stage.ByLines(10), "doc", strings.NewReader("text")), "lowercase")
	})
}
