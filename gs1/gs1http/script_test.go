package gs1http_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/triwire/triwire/gs1/gs1http"
)

func requestScript(t *testing.T, method, ifNoneMatch string) *httptest.ResponseRecorder {
	r := httptest.NewRequestWithContext(t.Context(), method, "/any/name", nil)
	r.Header.Set("If-None-Match", ifNoneMatch)
	w := httptest.NewRecorder()
	gs1http.Script().ServeHTTP(w, r)
	return w
}

func TestScriptIsServedAsAModule(t *testing.T) {
	source, err := os.ReadFile("gs1.js")
	require.NoError(t, err)

	got := requestScript(t, http.MethodGet, `"of an older release"`)
	require.Equal(t, http.StatusOK, got.Code)
	require.Equal(t, string(source), got.Body.String())
	require.Equal(t, "text/javascript; charset=utf-8", got.Header().Get("Content-Type"))
	require.Equal(t, "nosniff", got.Header().Get("X-Content-Type-Options"))
	require.Equal(t, "*", got.Header().Get("Access-Control-Allow-Origin"))

	head := requestScript(t, http.MethodHead, "")
	require.Equal(t, got.Header(), head.Header())
	require.Empty(t, head.Body.String())

	again := requestScript(t, http.MethodGet, got.Header().Get("ETag"))
	require.Equal(t, http.StatusNotModified, again.Code)
	require.Empty(t, again.Body.String())

	require.Equal(t, http.StatusMethodNotAllowed, requestScript(t, http.MethodPost, "").Code)
}

func TestScriptKeepsTheOriginThatMiddlewareNamed(t *testing.T) {
	w := httptest.NewRecorder()
	w.Header().Set("Access-Control-Allow-Origin", "https://app.example")
	gs1http.Script().ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
	require.Equal(t, "https://app.example", w.Header().Get("Access-Control-Allow-Origin"))
}
