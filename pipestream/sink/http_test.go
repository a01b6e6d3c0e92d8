package sink

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"
)

type failingTransport struct{}

func (failingTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	return nil, fmt.Errorf("no route for %s", r.URL)
}

func TestErrorsLackTheTokenOfTheURL(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/moved" {
			w.Header().Set("Location", "http://"+r.Host+"/%zz?"+r.URL.RawQuery)
			w.WriteHeader(http.StatusFound)
			return
		}
		http.Error(w, "nothing at http://"+r.Host+r.RequestURI, http.StatusNotFound)
	}))
	defer server.Close()

	for path, client := range map[string]*http.Client{"/moved": nil, "/echo": nil, "/down": {Transport: failingTransport{}}} {
		hook, err := newEndpoint("webhook", server.URL+path+"?token=hush", &HTTPOptions{Client: client})
		require.NoError(t, err)
		_, err = hook.post(t.Context(), nil, nil)
		require.Error(t, err)
		require.NotContains(t, err.Error(), "hush", path)
	}
}
