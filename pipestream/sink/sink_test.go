package sink_test

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/data"
	. "github.com/triwire/triwire/pipestream/internal/pipetest" //nolint:revive // helpers
	"github.com/triwire/triwire/pipestream/sink"
	"github.com/triwire/triwire/pipestream/stage"
	"github.com/triwire/triwire/pipestream/storage"
)

type part struct {
	pipestream.Header
	content string
}

func file(path, content string) part {
	return part{pipestream.Header{Metadata: map[string]string{stage.KeyPath: path}}, content}
}

func message(path string, m proto.Message) part {
	h, payload, _ := data.Marshal(file(path, "").Header, m)
	return part{h, string(payload)}
}

// commit gives a sink a document through the real stages, and returns its result.
func commit(t *testing.T, s stage.Reducer, docID string, parts ...part) ([]byte, error) {
	var result bytes.Buffer
	split := func(context.Context, *pipestream.Entity) iter.Seq2[*pipestream.Entity, error] {
		return func(yield func(*pipestream.Entity, error) bool) {
			for _, p := range parts {
				if !yield(&pipestream.Entity{Header: p.Header, Body: strings.NewReader(p.content)}, nil) {
					return
				}
			}
		}
	}
	document := &pipestream.Entity{Header: pipestream.Header{DocID: docID}, Body: strings.NewReader("")}
	err := stage.Parse(split, stage.Sink(s), nil).ServeEntity(t.Context(), pipestream.NewResultWriter(&result), document)
	return result.Bytes(), err
}

func TestStorage(t *testing.T) {
	outside := t.TempDir()
	dir := Must(storage.OpenDir("out", filepath.Join(outside, "out")))
	defer dir.Close()
	s := sink.Storage(dir, nil)
	partial := file("c", "3")
	partial.Metadata[stage.KeyMissing] = "1"
	for range 2 {
		result := Must(commit(t, s, "doc", file("a", "1"), file("sub/b", "2"), partial))
		var bag data.BlobBag
		require.NoError(t, proto.Unmarshal(result, &bag))
		var stored []string
		for _, blob := range data.Blobs(&bag) {
			content := Must((&storage.Vault{Stores: []storage.Store{dir}}).Open(t.Context(), blob))
			stored = append(stored, blob.GetStorageRef().GetKey()+"="+string(Must(io.ReadAll(content))))
			require.NoError(t, content.Close())
		}
		require.Equal(t, []string{"doc/a=1", "doc/sub/b=2", "doc/c.partial=3"}, stored)
	}
	for _, c := range [][2]string{{"new", "../../x"}, {"..", "x"}, {"", "/etc/x"}, {"new", `..\x`}, {"new", "first"}} {
		_, err := commit(t, s, c[0], file("first", "1"), file(c[1], "2"))
		require.ErrorIs(t, err, pipestream.CodeEntityInvalid, c)
	}
	require.Len(t, Must(os.ReadDir(outside)), 1)
	require.Len(t, Must(os.ReadDir(filepath.Join(outside, "out"))), 1, "nothing of a refused document is written")

	Must(commit(t, s, "", part{content: "x"}, part{content: "x"}))
	require.FileExists(t, filepath.Join(outside, "out", "2d711642b726b04401627ca9fbac32f5c8530fb1903cc4db02258717921a4881"))

	for _, owner := range []string{"ann", "a/../b"} {
		p := file("report", owner)
		p.Owner = &pipestream.Ownership{OwnerID: owner}
		Must(commit(t, s, "", p))
	}
	require.Equal(t, "ann", string(Must(os.ReadFile(filepath.Join(outside, "out", "ann", "report")))))
	require.FileExists(t, filepath.Join(outside, "out", "a%2F..%2Fb", "report"))
}

// served is a client whose requests go to a handler, so that waits run on synctest's clock.
type served func(w http.ResponseWriter, r *http.Request, body []byte)

func (s served) RoundTrip(r *http.Request) (*http.Response, error) {
	w := httptest.NewRecorder()
	if s(w, r, Must(io.ReadAll(r.Body))); w.Code == 599 {
		return nil, errors.New("connection refused")
	}
	return w.Result(), nil
}

func (s served) options() sink.HTTPOptions {
	return sink.HTTPOptions{Client: &http.Client{Transport: s}}
}

var secret = []byte("twenty-four bytes or more")

func TestNotifyIsSignedAndHonoursRetryAfter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		var calls, keys []string
		opts := served(func(w http.ResponseWriter, r *http.Request, body []byte) {
			require.NoError(t, sink.Verify(secret, r.Header, body))
			require.Error(t, sink.Verify(secret, r.Header, append(body, ' ')))
			require.Error(t, sink.Verify(secret[1:], r.Header, body))
			require.Regexp(t, `^\{"doc_id":"doc\d?","parts":2,"bytes":3,"missing":0,"digest":"\w{64}"\}$`, string(body))
			keys = append(keys, r.Header.Get("Idempotency-Key"))
			switch calls = append(calls, time.Since(start).Truncate(time.Minute).String()); len(calls) {
			case 1:
				w.Header().Set("Retry-After", "240")
				w.WriteHeader(http.StatusTooManyRequests)
			case 2:
				w.Header().Set("Retry-After", time.Now().Add(3*time.Minute).UTC().Format(http.TimeFormat))
				w.WriteHeader(http.StatusServiceUnavailable)
			case 3:
				w.WriteHeader(599)
			}
		}).options()
		notify := Must(sink.Notify("https://hooks.example/x", secret, &opts))
		for _, docID := range []string{"doc", "doc", "doc2"} {
			Must(commit(t, notify, docID, file("a", "1"), file("b", "22")))
		}
		require.Equal(t, []string{"0s", "4m0s", "7m0s", "7m0s", "7m0s", "7m0s"}, calls)
		require.Len(t, slices.Compact(keys), 2, "the same through retries and a repeat, and another for another document")
	})
}

// The example of the Standard Webhooks libraries.
func TestVerifyAKnownSignature(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		key := Must(base64.StdEncoding.DecodeString("MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"))
		header := http.Header{
			"Webhook-Id": {"msg_p5jXN8AQM9LWM0D4loKWxJek"}, "Webhook-Timestamp": {"1614265330"},
			"Webhook-Signature": {"v1,other v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="},
		}
		time.Sleep(time.Until(time.Unix(1614265330, 0)))
		require.NoError(t, sink.Verify(key, header, []byte(`{"test": 2432232314}`)))
		time.Sleep(6 * time.Minute)
		require.ErrorContains(t, sink.Verify(key, header, []byte(`{"test": 2432232314}`)), "timestamp")
	})
}

func TestNotifyGivesUp(t *testing.T) {
	for _, c := range []struct {
		status     int
		retryAfter string
		calls      int
		want       string
	}{
		{400, "", 1, "the webhook at hooks.example: it answers 400"},
		{302, "", 1, "it answers 302"},
		{500, "soon", 8, "after 8 attempts"},
		{599, "", 8, "connection refused"},
		{429, "99999999999999", 1, "HTTPOptions.MaxWait"},
	} {
		synctest.Test(t, func(t *testing.T) {
			calls := 0
			opts := served(func(w http.ResponseWriter, _ *http.Request, _ []byte) {
				calls++
				w.Header().Set("Retry-After", c.retryAfter)
				w.Header().Set("Location", "/elsewhere")
				w.WriteHeader(c.status)
			}).options()
			_, err := commit(t, Must(sink.Notify("https://hooks.example/token", secret, &opts)), "doc", file("a", ""))
			require.ErrorContains(t, err, c.want)
			require.NotContains(t, err.Error(), "token")
			require.Equal(t, c.calls, calls)
		})
	}
	_, err := sink.Notify("https://hooks.example", []byte("short"), nil)
	require.ErrorContains(t, err, "at least 24")
	_, err = sink.Notify("hooks.example", secret, nil)
	require.ErrorContains(t, err, "http:// or https://")
}

// A bulkServer answers as the bulk API is documented to. The integration module has a real one.
type bulkServer struct {
	docs     map[string]string
	requests []int // the items of each
	status   func(source string) int
}

func (s *bulkServer) serve(w http.ResponseWriter, r *http.Request, body []byte) {
	lines := strings.Split(string(body), "\n")
	s.requests = append(s.requests, len(lines)/2)
	if r.URL.Path != "/base/_bulk" || lines[len(lines)-1] != "" || s.status("") != 201 {
		w.WriteHeader(max(s.status(""), 400))
		return
	}
	var items []string
	for pair := range slices.Chunk(lines[:len(lines)-1], 2) {
		status := s.status(pair[1])
		if items = append(items, fmt.Sprintf(`{"index":{"status":%d,"error":{"type":"some_exception","reason":"because"}}}`, status)); status == 201 {
			s.docs[pair[0]] = pair[1]
		}
	}
	Must(fmt.Fprintf(w, `{"errors":true,"items":[%s]}`, strings.Join(items, ",")))
}

func newIndex(batchBytes int, status func(string) int) (*bulkServer, stage.Reducer) {
	s := &bulkServer{docs: map[string]string{}, status: status}
	return s, Must(sink.Index("http://search.example/base", "docs", &sink.IndexOptions{HTTPOptions: served(s.serve).options(), BatchBytes: batchBytes}))
}

func TestIndexIsSafeToRepeat(t *testing.T) {
	server, index := newIndex(300, func(string) int { return 201 })
	object := file("c.json", "\ufeff{\n\"a\": 1\n}\n")
	object.ContentType = "application/json; charset=utf-8"
	for range 2 {
		Must(commit(t, index, "doc", message("a", Must(data.Chunk("a", "one two", 4))), file("b", "x\n{\"delete\":{}}"), file("b", "y"), object, message("d", &data.Parsed{ParserId: new("p")})))
		require.Equal(t, []string{
			`{"a":1}`,
			`{"doc_id":"doc","path":"a","text":"one ","chunk_id":"a#0","chunk":0}`,
			`{"doc_id":"doc","path":"a","text":"two","chunk_id":"a#1","chunk":1}`,
			`{"doc_id":"doc","path":"b","text":"x\n{\"delete\":{}}"}`,
			`{"doc_id":"doc","path":"b","text":"y"}`,
			`{"doc_id":"doc","path":"d","parsed":{"parser_id":"p"}}`,
		}, slices.Sorted(maps.Values(server.docs)))
	}
	require.Greater(t, len(server.requests), 4)
	Must(commit(t, index, "other", file("b", "y")))
	require.Len(t, server.docs, 7)

	object.content = "{}\n{}"
	for _, bad := range []part{object, file("image", "\xff")} {
		_, err := commit(t, index, "doc", bad)
		require.ErrorIs(t, err, pipestream.CodeEntityInvalid)
	}
}

func TestIndexLooksAtEachItem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		server, index := newIndex(0, func(source string) int {
			switch {
			case time.Since(start) == 0, strings.Contains(source, "busy") && time.Since(start) < time.Second, strings.Contains(source, "stuck"):
				return 429
			case strings.Contains(source, "wrong"):
				return 400
			}
			return 201
		})
		_, err := commit(t, index, "doc", file("a", "fine"), file("b", "busy"), file("c", "wrong"))
		require.EqualError(t, err, `the index at search.example refuses 1 of 3 entries, such as one of "doc/c", with 400 some_exception: because`)
		require.Len(t, server.docs, 2)
		require.Equal(t, []int{3, 1}, slices.Compact(slices.Clone(server.requests)), "the whole request again, and then only the busy item")

		_, err = commit(t, index, "doc", file("d", "stuck"))
		require.ErrorContains(t, err, `cannot take one of "doc/d", with 429`)
	})
	opts := served(func(w http.ResponseWriter, _ *http.Request, _ []byte) { Must(0, json.NewEncoder(w).Encode("hello")) }).options()
	_, err := commit(t, Must(sink.Index("http://search.example", "docs", &sink.IndexOptions{HTTPOptions: opts})), "doc", file("a", ""))
	require.ErrorContains(t, err, "not that of the bulk API")
}

func TestSinksThatWereToldTheSameWaitDoNotComeBackTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		waits := map[time.Duration]bool{}
		for range 5 {
			var calls []time.Time
			opts := served(func(w http.ResponseWriter, _ *http.Request, _ []byte) {
				calls = append(calls, time.Now())
				if len(calls) == 1 {
					w.Header().Set("Retry-After", "60")
					w.WriteHeader(http.StatusTooManyRequests)
				}
			}).options()
			Must(commit(t, Must(sink.Notify("http://127.0.0.1/hook", secret, &opts)), "doc", file("a", "")))
			wait := calls[1].Sub(calls[0])
			require.GreaterOrEqual(t, wait, time.Minute)
			require.Less(t, wait, time.Minute+time.Second)
			waits[wait] = true
		}
		require.Greater(t, len(waits), 1)
	})
}
