package integration

import (
	"encoding/json"
	"fmt"
	"io"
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

	t.Run("a name that the server refuses", func(t *testing.T) {
		require.ErrorContains(t, send(t, "UPPER", stage.ByLines(10), "doc", strings.NewReader("text")), "lowercase")
	})
}
