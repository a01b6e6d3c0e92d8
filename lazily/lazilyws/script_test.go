package lazilyws_test

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/triwire/triwire/lazily/lazilyws"
)

func TestScriptIsServedAsAModule(t *testing.T) {
	response := httptest.NewRecorder()
	lazilyws.Script().ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/lazily.js", nil))
	assert.Equal(t, "text/javascript; charset=utf-8", response.Header().Get("Content-Type"))
	assert.Contains(t, response.Body.String(), "export function connect(")
}
