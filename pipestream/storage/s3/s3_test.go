package s3_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/pipestream"
	"github.com/triwire/triwire/pipestream/storage"
	"github.com/triwire/triwire/pipestream/storage/s3"
)

var _ storage.Store = (*s3.Store)(nil)

// The integration module runs the store against a real server.
func TestStoreKeepsToItsConfiguration(t *testing.T) {
	requests := make(chan string, 10)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests <- r.URL.EscapedPath() + " " + strings.Split(r.Header.Get("Authorization"), "/")[0]
		http.Error(w, "<Error><Code>NoSuchKey</Code></Error>", http.StatusNotFound)
	}))
	defer server.Close()
	t.Setenv("AWS_ACCESS_KEY_ID", "ambient")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "ambient")

	config := s3.Config{Endpoint: server.URL, Bucket: "bucket", Prefix: "/tenant/"}
	_, err := s3.New(config)
	require.ErrorContains(t, err, "are required")
	config.AccessKey, config.SecretKey = "given", "hush"
	store, err := s3.New(config)
	require.NoError(t, err)
	require.NotContains(t, fmt.Sprintf("%+v", store), "hush")

	_, err = store.Open(t.Context(), "../other/x")
	require.ErrorIs(t, err, pipestream.CodeEntityInvalid)
	_, err = store.Open(t.Context(), "a b?c")
	require.ErrorIs(t, err, fs.ErrNotExist)
	require.Equal(t, "/bucket/tenant/a%20b%3Fc AWS4-HMAC-SHA256 Credential=given", <-requests)
	require.Empty(t, requests)

	config.Endpoint = "bucket.example"
	_, err = s3.New(config)
	require.ErrorContains(t, err, "Config.Endpoint")
}

type panicking struct{}

func (panicking) Read([]byte) (int, error) { panic("a secret") }

func TestASourceThatPanicsFailsItsUpload(t *testing.T) {
	var aborted atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		switch r.Method {
		case http.MethodPost:
			fmt.Fprint(w, "<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>")
		case http.MethodDelete:
			aborted.Store(true)
			w.WriteHeader(http.StatusNoContent)
		}
	}))
	defer server.Close()
	const part = 5 << 20
	store, err := s3.New(s3.Config{Endpoint: server.URL, Bucket: "bucket", AccessKey: "a", SecretKey: "b", PartBytes: part})
	require.NoError(t, err)

	for _, size := range []int{0, part} {
		err := store.Put(t.Context(), "key", io.MultiReader(bytes.NewReader(make([]byte, size)), panicking{}))
		require.Regexp(t, `: the source panicked$`, err)
		require.ErrorContains(t, errors.Unwrap(err), "s3_test.go")
	}
	require.True(t, aborted.Load())
}
